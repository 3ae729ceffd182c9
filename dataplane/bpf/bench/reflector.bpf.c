/*
 * Closes the benchmark's loop: counts each frame that the forwarder sends, gives it the next
 * headers from a table, and offers it again.
 */
#include "test_frame.h"

/* The most that a label and its encapsulation change a frame's length. */
enum { SLACK = 24 };

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct reflector_state);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} loop SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct frame_template);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} templates SEC(".maps");

SEC("xdp") int reflector(struct xdp_md *ctx)
{
	u8 *data = (u8 *)(long)ctx->data, *end = (u8 *)(long)ctx->data_end;
	u32 index = 0, size = 0;
	struct reflector_state *state = bpf_map_lookup_elem(&loop, &index);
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
		state->ended_at = bpf_ktime_get_ns();
		state->ended++;
		return XDP_DROP;
	}

	u32 flows = state->flows, next = state->next + 1;
	if (next >= flows)
		next = 0;
	state->next = next;
	index = size * flows + next;
	const struct frame_template *headers = bpf_map_lookup_elem(&templates, &index);
	if (!headers || (excess && bpf_xdp_adjust_head(ctx, excess)))
		return XDP_DROP;
	data = (u8 *)(long)ctx->data;
	if (data + sizeof(*headers) > (u8 *)(long)ctx->data_end)
		return XDP_DROP;
#pragma unroll
	for (int word = 0; word < TEMPLATE_WORDS; word++)
		((u64 *)data)[word] = headers->words[word];
	return bpf_redirect(ifindex, 0);
}
