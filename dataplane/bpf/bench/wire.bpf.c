/* The benchmark's two ceilings: every frame goes, unread, to another port or to a socket. */
#include "kernel.h"

/* The process puts the other port in this map, or else the socket in the next. */
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} devices SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} sockets SEC(".maps");

SEC("xdp") int wire(struct xdp_md *ctx)
{
	if (bpf_redirect_map(&devices, 0, XDP_PASS) == XDP_REDIRECT)
		return XDP_REDIRECT;
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}
