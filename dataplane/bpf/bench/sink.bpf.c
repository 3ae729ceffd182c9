/* Counts and drops the generator's frames, and leaves all others to Linux. */
#include "test_frame.h"

enum { QUEUES = 256 };

MAP(counts, MAP_ARRAY, struct sink_count, QUEUES, F_MMAPABLE);

SEC("xdp.frags") int sink(struct xdp_md *frame)
{
	u32 queue = frame->rx_queue_index % QUEUES;
	struct sink_count *count = map_lookup(&counts, &queue);
	if (!count || !is_test_frame((u8 *)(long)frame->data, (u8 *)(long)frame->data_end))
		return XDP_PASS;
	count->packets++;
	count->bytes += frame_length(frame);
	return XDP_DROP;
}
