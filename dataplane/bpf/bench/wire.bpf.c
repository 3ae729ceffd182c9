/* The benchmark's two ceilings: every frame goes, unread, to another port or to a socket. */
#include "kernel.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} target SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} sockets SEC(".maps");

SEC("xdp") int wire(struct xdp_md *ctx)
{
	u32 only = 0;
	const u32 *ifindex = bpf_map_lookup_elem(&target, &only);
	return ifindex && *ifindex ? bpf_redirect(*ifindex, 0) : bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}
