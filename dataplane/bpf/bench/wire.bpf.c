/* The benchmark's two ceilings: every frame goes, unread, to another port or to a socket. */
#include "kernel.h"

MAP(target, MAP_ARRAY, u32, 1, 0);
MAP(sockets, MAP_XSK, u32, 1, 0);

SEC("xdp") int wire(struct xdp_md *frame)
{
	u32 only = 0;
	const u32 *ifindex = map_lookup(&target, &only);
	return ifindex && *ifindex ? redirect(*ifindex, 0) : redirect_map(&sockets, frame->rx_queue_index, XDP_PASS);
}
