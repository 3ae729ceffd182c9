/* Counts and drops the generator's frames, and leaves all others to Linux. */
#include "test_frame.h"

enum { QUEUES = 256 };

/* By receive queue. This program writes it, and the process adds it up. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct sink_count);
	__uint(max_entries, QUEUES);
	__uint(map_flags, BPF_F_MMAPABLE);
} counts SEC(".maps");

SEC("xdp.frags") int sink(struct xdp_md *ctx)
{
	struct sink_count *count = array_lookup(&counts, ctx->rx_queue_index % QUEUES);
	if (!count || classify(ctx) == OTHER_FRAME)
		return XDP_PASS;
	count->packets++;
	count->bytes += bpf_xdp_get_buff_len(ctx);
	return XDP_DROP;
}
