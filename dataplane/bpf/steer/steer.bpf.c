/* A port's XDP program without offload: transit frames go to the workers, and all else to Linux. */
#include "transit.h"

SEC("xdp.frags") int cutthru(struct xdp_md *frame)
{
	struct node *node = element(&node_map, 0);
	if (!node || !is_transit(frame, frame_length(frame), port_by_id(node, own_port)))
		return XDP_PASS;
	return to_socket(frame);
}
