/*
 * Closes the benchmark's loop: counts each frame that the forwarder sends, overwrites its start
 * with the next flow's template, and offers it to the forwarder again.
 */
#include "test_frame.h"

/* The most that a label and its encapsulation change a frame's length. */
enum { LENGTH_TOLERANCE = 24 };

/* By receive queue. The process writes the settings, and this program the counts. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct reflector_state);
	__uint(max_entries, REFLECTOR_QUEUES);
	__uint(map_flags, BPF_F_MMAPABLE);
} loops SEC(".maps");

/* By size, and then by flow. The process sizes and writes it, and this program reads it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct frame_template);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} templates SEC(".maps");

SEC("xdp") int reflector(struct xdp_md *ctx)
{
	struct reflector_state *state = array_lookup(&loops, ctx->rx_queue_index % REFLECTOR_QUEUES);
	enum test_frame kind = classify(ctx);
	if (!state || kind == OTHER_FRAME)
		return XDP_PASS;

	/* A frame keeps its size, give or take a label. One of another size is not part of the loop. */
	u32 size = 0;
	int length = ctx->data_end - ctx->data, excess = length - state->lengths[0];
	if (excess > LENGTH_TOLERANCE)
		excess = length - state->lengths[size = 1];
	if (excess > LENGTH_TOLERANCE)
		excess = length - state->lengths[size = 2];
	if (excess > LENGTH_TOLERANCE || excess < -LENGTH_TOLERANCE)
		return XDP_DROP;

	if (kind == LABELLED_TEST_FRAME)
		state->labelled++;
	else
		state->plain++;
	u32 ifindex = state->ifindex;
	if (!ifindex) {
		state->ended_at = bpf_ktime_get_ns();
		state->ended++;
		return XDP_DROP;
	}

	u32 flow = state->flow + 1;
	if (flow >= state->end_flow)
		flow = state->first_flow;
	state->flow = flow;
	const struct frame_template *template = array_lookup(&templates, size * state->flows + flow);
	if (!template || (excess && bpf_xdp_adjust_head(ctx, excess)))
		return XDP_DROP;
	u64 *start = frame_start(ctx, sizeof(*template));
	if (!start)
		return XDP_DROP;
#pragma unroll
	for (int word = 0; word < TEMPLATE_WORDS; word++)
		start[word] = template->words[word];
	return bpf_redirect(ifindex, 0);
}
