/*
 * Closes the benchmark's loop: counts each frame that the forwarder sends, gives it the next
 * headers from a table, and offers it again.
 */
#include "test_frame.h"

/* The most that a label and its encapsulation change a frame's length. */
enum { SLACK = 24 };

MAP(loop, MAP_ARRAY, struct reflector_state, 1, F_MMAPABLE);
MAP(templates, MAP_ARRAY, struct frame_template, 1, F_MMAPABLE);

SEC("xdp") int reflector(struct xdp_md *frame)
{
	u8 *data = (u8 *)(long)frame->data, *end = (u8 *)(long)frame->data_end;
	u32 index = 0, size = 0;
	struct reflector_state *state = map_lookup(&loop, &index);
	if (!state || !is_test_frame(data, end))
		return XDP_PASS;

	/* A frame keeps its size, give or take a label. One of another size is not part of the loop. */
	int length = end - data, excess = length - state->lengths[0];
	if (excess > SLACK)
		excess = length - state->lengths[size = 1];
	if (excess > SLACK)
		excess = length - state->lengths[size = 2];
	if (excess > SLACK || excess < -SLACK)
		return XDP_DROP;
	if (is_labelled(data))
		state->labelled++;
	else
		state->plain++;
	u32 ifindex = state->ifindex;
	if (!ifindex) {
		state->ended_at = nanoseconds();
		state->ended++;
		return XDP_DROP;
	}

	u32 flows = state->flows, next = state->next + 1;
	if (next >= flows)
		next = 0;
	state->next = next;
	index = size * flows + next;
	const struct frame_template *headers = map_lookup(&templates, &index);
	if (!headers || (excess && adjust_head(frame, excess)))
		return XDP_DROP;
	data = (u8 *)(long)frame->data;
	if (data + sizeof(*headers) > (u8 *)(long)frame->data_end)
		return XDP_DROP;
#pragma unroll
	for (int word = 0; word < TEMPLATE_WORDS; word++)
		((u64 *)data)[word] = headers->words[word];
	return redirect(ifindex, 0);
}
