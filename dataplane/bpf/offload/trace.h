/* Records single packets for `cutthru trace`. The counters that moved say what happened to them. */
#pragma once
#include "switch.h"

/* Copies the start of the frame, and returns its whole length. */
static __always_inline u32 snap(struct xdp_md *ctx, u8 *to)
{
	s64 length = bpf_xdp_get_buff_len(ctx), kept = length < SNAP_LENGTH ? length : SNAP_LENGTH;
	if (IS_SIZE(kept, SNAP_LENGTH))
		bpf_xdp_load_bytes(ctx, 0, to, kept);
	return length;
}

/* May say yes to an odd frame that does not match: the control thread applies the exact filter. */
static __always_inline int matches(const struct trace_filter *filter, u32 label, struct flow flow)
{
	u32 flags = filter->flags, netmask = filter->netmask, network = filter->network, service = filter->service;
	if (flags & TRACE_LABEL && label != filter->label)
		return 0;
	if ((flow_source(flow) & netmask) != network && (flow_destination(flow) & netmask) != network)
		return 0;
	if (flags & TRACE_PROTOCOL && flow_protocol(flow) != filter->protocol)
		return 0;
	return !(flags & TRACE_SERVICE) || (u8)flow.first != NO_OPTIONS || flow_source_port(flow) == service ||
	       flow_destination_port(flow) == service;
}

/* False if this frame is not to be followed. */
__noinline int begin_trace(struct xdp_md *ctx)
{
	struct packet packet;
	struct trace_in_hand *in_hand = array_lookup(&trace_in_hand, 0);
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET);
	if (!in_hand || !ethernet || !open_packet(&packet, ctx, 0) || !(packet.node->trace.ports >> own_port & 1))
		return 0;
	struct trace *trace = &in_hand->trace;
	u32 start = ethernet->type == bpf_htons(MPLS) ? ETHERNET + SFL : ETHERNET, label;
	load_padded(ctx, start, &label, LABEL);
	int is_labelled = ethernet->type == bpf_htons(LABELLED) || (start != ETHERNET && !(label & 0xF0));
	label = is_labelled ? bpf_htonl(label) & LABEL_BITS : ~0u;
	const struct binding *binding = is_labelled ? find_label(label) : 0;
	trace->action = binding ? binding->action : 0;
	trace->flow = binding ? (struct flow){ binding->first, binding->second } : (struct flow){};

	struct ip ip;
	u32 type = action_type(trace->action);
	load_padded(ctx, start + (label == DEFAULT_CHANNEL ? LABEL + LLC_SNAP : is_labelled ? LABEL : 0), &ip, sizeof ip);
	struct flow flow = type == TYPE0 ? type1_flow(&ip) : trace->flow;
	if (type == TYPE2) {
		/* The ports follow the short header, where a whole one has its source. */
		flow.first |= (u32)ip.protocol << 24;
		flow.second |= (u64)ip.source << 32;
	}
	if (!matches(&packet.node->trace, label, flow))
		return 0;
	trace->time = bpf_ktime_get_ns();
	trace->port = own_port;
	trace->arrived_length = snap(ctx, trace->arrived);
	__builtin_memcpy(in_hand->counters_before, packet.statistics->counters, sizeof in_hand->counters_before);
	return 1;
}

/* If the ring is full, the packet goes unrecorded. */
__noinline int end_trace(struct xdp_md *ctx, int verdict)
{
	struct trace_in_hand *in_hand = array_lookup(&trace_in_hand, 0);
	const struct statistics *after = array_lookup(&statistics, 0);
	/* A worker traces what its engine forwards. */
	if (!in_hand || !after || verdict == TO_ENGINE)
		return 0;
	struct trace *trace = &in_hand->trace;
	u64 moved = 0;
#pragma unroll
	for (int counter = 0; counter < COUNTERS; counter++) {
		moved |= (READ_ONCE(in_hand->counters_before[counter]) - READ_ONCE(after->counters[counter])) >> 63 << counter;
		barrier_var(moved);
	}
	trace->moved = moved;
	trace->exit = verdict == XDP_DROP ? EXIT_NONE :
		      verdict == XDP_PASS ? EXIT_KERNEL :
		      verdict == TO_RELAY ? EXIT_RELAY :
					    EXIT_PORT;
	trace->out_port = after->last_port;
	trace->left_length = snap(ctx, trace->left);
	return bpf_ringbuf_output(&traces, trace, sizeof *trace, 0);
}
