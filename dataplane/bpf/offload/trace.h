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

/* This may say yes to an odd frame that does not match. The control thread applies the exact filter. */
static __always_inline bool matches(const struct trace_filter *filter, u32 label, struct flow flow)
{
	u32 flags = filter->flags, netmask = filter->netmask, network = filter->network, service = filter->service;
	if (flags & TRACE_LABEL && label != filter->label)
		return false;
	if ((flow_source(flow) & netmask) != network && (flow_destination(flow) & netmask) != network)
		return false;
	if (flags & TRACE_PROTOCOL && flow_protocol(flow) != filter->protocol)
		return false;
	return !(flags & TRACE_SERVICE) || (u8)flow.header_source != NO_OPTIONS || flow_source_port(flow) == service ||
	       flow_destination_port(flow) == service;
}

/* What a datagram under a Type 2 label adds to its flow: the protocol and the ports. */
static __always_inline struct flow type2_details(const struct ethhdr *eth, u32 framing)
{
	u32 ports = READ_ONCE(*(u32 *)((u8 *)eth + transport_offset(framing, TYPE2)));
	return (struct flow){ (u32)READ_ONCE(*type2_protocol(eth, framing)) << 24, (u64)ports << 32 };
}

/* The label of a frame that has none. */
#define NO_LABEL (~0u)

/* Notes the binding of a frame's label in the trace. Returns whether the filter may want the frame. */
static __always_inline bool identify(struct packet *packet, struct trace *trace, u16 ether_type)
{
	/* A copy of the frame's headers without any SFL. `left` is free until the packet leaves. */
	struct ethhdr *eth = (void *)trace->left;
	bool has_sfl = ether_type == bpf_htons(ETH_P_MPLS_UC);
	load_padded(packet->ctx, has_sfl ? SFL_LEN : 0, eth, ETH_HLEN + DEFAULT_PREFIX_LEN + IP_HLEN + PORTS_LEN);
	bool is_88b5 = has_sfl ? !(version_ihl(body(eth)) >> 4) : ether_type == bpf_htons(ETH_P_LABELLED);
	u32 label = NO_LABEL;
	/* The flow if the frame has a whole header, and the protocol and ports if it is of Type 2. */
	struct flow whole = type1_flow(body(eth)), of_type2 = {};
	if (is_88b5) {
		label = label_of(body(eth), FRAMING_88B5);
		whole = type1_flow(framed_header(eth, FRAMING_88B5, TYPE0));
		if (label == DEFAULT_CHANNEL)
			whole = type1_flow(default_channel_datagram(eth));
		of_type2 = type2_details(eth, FRAMING_88B5);
	} else if (is_ipv4_framing(body(eth))) {
		label = label_of(body(eth), FRAMING_IPV4);
		of_type2 = type2_details(eth, FRAMING_IPV4);
	}
	const struct binding *binding = label == NO_LABEL ? NULL : find_label(label);
	trace->action = read_action(binding);
	struct flow flow = trace->flow = binding ? bound_flow(binding) : (struct flow){};
	if (action_type(trace->action) == TYPE2)
		flow = (struct flow){ flow.header_source | of_type2.header_source, flow.destination_ports | of_type2.destination_ports };
	else if (action_type(trace->action) != TYPE1)
		flow = whole;
	return matches(&packet->node->trace, label, flow);
}

/* Returns false if this frame is not to be followed. */
__noinline int begin_trace(struct xdp_md *ctx)
{
	struct packet packet;
	struct open_trace *open = array_lookup(&open_trace, 0);
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN);
	if (!open || !eth || !open_packet(&packet, ctx, 0) || !(packet.node->trace.ports >> own_port & 1))
		return false;
	struct trace *trace = &open->trace;
	if (!identify(&packet, trace, eth->h_proto))
		return false;
	trace->time = bpf_ktime_get_ns();
	trace->port = own_port;
	trace->arrived_length = snap(ctx, trace->arrived);
	__builtin_memcpy(open->counters_before, packet.statistics->counters, sizeof open->counters_before);
	return true;
}

/* If the ring is full, the packet goes unrecorded. */
__noinline int end_trace(struct xdp_md *ctx, int verdict)
{
	struct open_trace *open = array_lookup(&open_trace, 0);
	const struct statistics *after = array_lookup(&statistics, 0);
	/* A worker traces what its engine forwards. */
	if (!open || !after || verdict == TO_ENGINE)
		return 0;
	struct trace *trace = &open->trace;
	/* A counter has moved if the difference is negative. A branch would multiply the verifier's paths. */
	u64 moved = 0;
#pragma unroll
	for (int counter = 0; counter < COUNTERS; counter++) {
		moved |= (READ_ONCE(open->counters_before[counter]) - READ_ONCE(after->counters[counter])) >> 63 << counter;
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
