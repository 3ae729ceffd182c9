/*
 * The benchmark's XDP router: asks Linux's own tables for each datagram's next hop, and redirects
 * it there. Like most of its kind it verifies no checksum and counts nothing.
 */
#include "kernel.h"

/* The kernel offers bpf_fib_lookup only to programs whose licence is compatible with the GPL. */
char licence[] SEC("license") = "Dual MIT/GPL";

enum { INET = 2, IPV4 = 0x0800, NO_OPTIONS = 0x45 };

struct mac {
	u16 words[3];
};

struct __attribute__((packed, aligned(2))) headers {
	struct mac destination_mac, source_mac;
	u16 type;
	u8 version_and_length, tos;
	u16 total_length, identification, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

/* The kernel's `struct bpf_fib_lookup`. The answer replaces `ifindex`, and fills in the MACs. */
struct query {
	u8 family, protocol;
	u16 ports[2], total_length;
	u32 ifindex, tos, source[4], destination[4], vlan;
	struct mac source_mac, destination_mac;
};

SEC("xdp") int router(struct xdp_md *ctx)
{
	struct headers *headers = frame_start(ctx, sizeof(*headers));
	if (!headers)
		return XDP_PASS;
	if (headers->type != bpf_htons(IPV4) || headers->version_and_length != NO_OPTIONS || headers->ttl < 2)
		return XDP_PASS;

	struct query query = {
		.family = INET,
		.protocol = headers->protocol,
		.total_length = bpf_htons(headers->total_length),
		.ifindex = ctx->ingress_ifindex,
		.tos = headers->tos,
		.source = { headers->source },
		.destination = { headers->destination },
	};
	if (bpf_fib_lookup(ctx, (struct bpf_fib_lookup *)&query, sizeof(query), 0))
		return XDP_PASS;

	/* RFC 1624, equation 3. The TTL is the low byte of its word as this machine reads it. */
	u32 sum = (u16)~headers->checksum + (u16)~1;
	headers->checksum = ~(sum + (sum >> 16));
	headers->ttl--;
	headers->destination_mac = query.destination_mac;
	headers->source_mac = query.source_mac;
	return bpf_redirect(query.ifindex, 0);
}
