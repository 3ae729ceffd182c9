/*
 * Runs a command while a BPF program that passes everything is attached. Debian 12 has no tool that
 * attaches by tcx or by a netfilter link.
 *
 *   attach_bpf tcx-ingress|tcx-egress INTERFACE COMMAND...
 *   attach_bpf netfilter HOOK COMMAND...
 */
#include <fcntl.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { PROG_LOAD = 5, LINK_CREATE = 28 };
enum { TYPE_SCHED_CLS = 3, TYPE_NETFILTER = 32 };
enum { ATTACH_NETFILTER = 45, ATTACH_TCX_INGRESS = 46, ATTACH_TCX_EGRESS = 47 };
enum { NFPROTO_IPV4 = 2, NF_ACCEPT = 1, TCX_NEXT = -1, PRIORITY = 1953 };

int main(int count, char **arguments)
{
	if (count < 4)
		return 2;
	int netfilter = !strcmp(arguments[1], "netfilter");
	int tcx = strcmp(arguments[1], "tcx-egress") ? ATTACH_TCX_INGRESS : ATTACH_TCX_EGRESS;
	struct {
		uint8_t operation, registers, offset[2];
		int32_t constant;
	} code[] = { { 0xB7, .constant = netfilter ? NF_ACCEPT : TCX_NEXT }, { 0x95 } };
	struct {
		uint32_t type, count;
		uint64_t code, licence;
		uint32_t unused[11], attach_type;
	} load = { netfilter ? TYPE_NETFILTER : TYPE_SCHED_CLS, 2, (uintptr_t)code, (uintptr_t)"",
		   .attach_type = netfilter ? ATTACH_NETFILTER : 0 };
	int program = syscall(SYS_bpf, PROG_LOAD, &load, sizeof load);

	uint32_t on_hook[] = { program, 0, ATTACH_NETFILTER, 0, NFPROTO_IPV4, atoi(arguments[2]), PRIORITY };
	uint32_t on_port[7] = { program, if_nametoindex(arguments[2]), tcx };
	int link = syscall(SYS_bpf, LINK_CREATE, netfilter ? on_hook : on_port, sizeof on_hook);
	/* The command inherits the link, which lasts as long. */
	if (link >= 0 && fcntl(link, F_SETFD, 0) == 0)
		execvp(arguments[3], &arguments[3]);
	perror("attach_bpf needs root and Linux 6.6");
	return 3;
}
