/* A port's XDP program without offload: transit frames go to the workers, and all else to Linux. */
#include "transit.h"

SEC("xdp.frags") int cutthru(struct xdp_md *ctx)
{
	struct node *node = array_lookup(&node_map, 0);
	if (!node || !is_transit(ctx, bpf_xdp_get_buff_len(ctx), port_by_id(node, own_port)))
		return XDP_PASS;
	return to_socket(ctx);
}
