/*
 * Closes the benchmark's loop: counts each frame that the forwarder sends, gives it the next
 * headers from a table, and offers it again. rig.rs repeats the maps' layout.
 */
#include "kernel.h"
#include "test_frame.h"

enum { SIZES = 3, HEADERS = 48, SLACK = 24 };

struct loop {
	/* Where to offer frames; 0 lets them end here, and notes when. */
	u64 ifindex, ended_at;
	u64 flows, next, lengths[SIZES];
	u64 plain, labelled, ended;
};

struct template {
	u64 words[HEADERS / 8];
};

MAP(loop, MAP_ARRAY, struct loop, 1, F_MMAPABLE);
MAP(templates, MAP_ARRAY, struct template, 1, F_MMAPABLE);

SEC("xdp") int reflector(struct xdp_md *frame)
{
	u8 *data = (u8 *)(long)frame->data, *end = (u8 *)(long)frame->data_end;
	u32 index = 0, size = 0;
	struct loop *state = map_lookup(&loop, &index);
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
	u32 ifindex = ONCE(state->ifindex);
	if (!ifindex) {
		ONCE(state->ended_at) = nanoseconds();
		ONCE(state->ended) = state->ended + 1;
		return XDP_DROP;
	}

	if (++state->next >= state->flows)
		state->next = 0;
	index = size * state->flows + state->next;
	const struct template *headers = map_lookup(&templates, &index);
	if (!headers || (excess && adjust_head(frame, excess)))
		return XDP_DROP;
	data = (u8 *)(long)frame->data;
	if (data + HEADERS > (u8 *)(long)frame->data_end)
		return XDP_DROP;
	*(struct template *)data = *headers;
	return redirect(ifindex, 0);
}
