/* Labelled frames: swap the label or pop it, as engine/switch.rs does. */
#pragma once
#include "gate.h"
#include "push.h"

static __always_inline struct binding *find_label(u32 label)
{
	void *segment = array_lookup(&labels, label / VCIS);
	return segment ? array_lookup(segment, label % VCIS) : NULL;
}

/* A label's action, or zero if it is not bound. The rest of the binding is to be read after this. */
static __always_inline u64 read_action(const struct binding *binding)
{
	u64 action = binding ? binding->action : 0;
	smp_rmb();
	return action;
}

static __always_inline struct flow bound_flow(const struct binding *binding)
{
	return (struct flow){ binding->header_source, binding->destination_ports };
}

/*
 * Whether the label alone says where the frame goes. A wide label must not hide a datagram that
 * needs a closer look. So Type 0 is always popped and routed. So is a datagram under a Type 2 label
 * that could belong to a Type 1 flow, is never switched, or is an ICMP error on a multipath route.
 */
static __always_inline bool follows_label(struct packet *packet, const struct ethhdr *eth, u32 framing, u32 type,
					  const struct binding *binding, u64 action)
{
	const struct iphdr *header = framed_header(eth, framing, type);
	if (type == TYPE0 || is_to_group(eth))
		return false;
	if (unlikely(packet->node->has_gate) && (type != TYPE1 || is_fragment(header)))
		return false;
	if (type == TYPE1)
		return true;
	u8 protocol = *type2_protocol(eth, framing);
	if (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP)
		return action >> ACTION_WHOLE_PAIR_BIT & 1 || is_fragment(header);
	if (protocol != IPPROTO_ICMP || bpf_ntohs(header->tot_len) == IP_HLEN)
		return !is_control(protocol);
	const u8 *data = frame_start(packet->ctx, transport_offset(framing, type) + 1);
	return data && !(is_icmp_error(data[transport_offset(framing, type)]) &&
			 is_chosen_by_linux(flow_destination(bound_flow(binding))));
}

/*
 * Turns a labelled frame into a datagram of `flow`, with room before it for an Ethernet header.
 * Returns false if the frame is to be dropped, and has then counted why.
 */
static __always_inline bool rebuild(struct packet *packet, u32 framing, u32 type, struct flow flow)
{
	if (!advance(packet, -bytes_saved(framing, type)))
		return !discard(packet, DROP_NO_HEADROOM);
	if (type == TYPE0)
		return true;
	struct ethhdr *eth = frame_start(packet->ctx, ETH_HLEN + min_total_length(type));
	if (!eth)
		return !discard(packet, DROP_TRUNCATED);
	return rebuild_datagram(body(eth), framing, type, flow) || !discard(packet, DROP_BAD_CHECKSUM);
}

/*
 * Rebuilds the plain frame that the peer would have sent without a label. Returns false if the
 * frame is to be dropped.
 */
__noinline int unlabel(struct xdp_md *ctx, u32 type, u64 header_source, u64 destination_ports, u32 total_length)
{
	struct packet packet;
	struct flow flow = { header_source, destination_ports };
	struct ethhdr *eth = frame_start(ctx, ETH_HLEN);
	if (!eth || !open_packet(&packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return false;
	u64 destination = mac_at(eth->h_dest), source = mac_at(eth->h_source);
	bool is_sound;
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		is_sound = type == TYPE1 ? rebuild(&packet, FRAMING_IPV4, TYPE1, flow) :
					   rebuild(&packet, FRAMING_IPV4, TYPE2, flow);
	else
		is_sound = type == TYPE1 ? rebuild(&packet, FRAMING_88B5, TYPE1, flow) :
			   type == TYPE2 ? rebuild(&packet, FRAMING_88B5, TYPE2, flow) :
					   rebuild(&packet, FRAMING_88B5, TYPE0, flow);
	if (!is_sound || !(eth = frame_start(ctx, ETH_HLEN)))
		return false;
	set_ethhdr(eth, destination, source, ETH_P_IP);
	truncate(&packet, ETH_HLEN + total_length);
	return true;
}

__noinline int report_first_use(u32 label)
{
	struct statistics *counts = array_lookup(&statistics, 0);
	struct report report = { .kind = REPORT_FIRST_USE, .port = own_port, .label = label };
	if (counts)
		send_report(counts, &report);
	return 0;
}

/* The link that a binding's flow leaves by, or zero. It routes the flow if no decision holds. */
static __always_inline u64 link_of_binding(struct binding *binding, u32 total_length)
{
	u64 link = follow(binding->decision, total_length);
	if (!unlikely(!link))
		return link;
	struct flow flow = bound_flow(binding);
	if (flow_ttl(flow) <= 1 || is_for_dhcp_client(flow))
		return 0;
	u64 decision = binding->decision = decide(flow.header_source, flow.destination_ports);
	return follow(decision, total_length);
}

/* Takes a frame from the peer whose label is bound. `framing` and `type` are constants. */
static __always_inline int switch_label(struct packet *packet, struct ethhdr *eth, u32 framing, u32 type,
					struct binding *binding, u64 action)
{
	u32 total_length = bpf_ntohs(framed_header(eth, framing, type)->tot_len);
	u32 length = ETH_HLEN + total_length - bytes_saved(framing, type);
	if (total_length < min_total_length(type))
		return discard(packet, DROP_BAD_HEADER);
	if (!has_length(packet, length))
		return discard(packet, DROP_TRUNCATED);
	if (type != TYPE1 && !(eth = frame_start(packet->ctx, transport_offset(framing, type))))
		return discard(packet, DROP_TRUNCATED);
	if (type == TYPE0 && is_multicast(framed_header(eth, framing, type)->daddr))
		return TO_ENGINE;
	if (unlikely(!binding->packets) && packet->node->reports_first_use)
		report_first_use(label_of(body(eth), framing));
	/* A Type 1 flow arrives on one queue, so its counts need no atomic addition. */
	if (type == TYPE1) {
		binding->packets++;
		binding->bytes += total_length;
	} else {
		count_atomically(&binding->packets, &binding->bytes, total_length);
	}
	binding->used_at = packet->statistics->clock.tick;

	u64 link = follows_label(packet, eth, framing, type, binding, action) ? link_of_binding(binding, total_length) : 0;
	struct flow flow = bound_flow(binding);
	u32 transport = transport_offset(framing, type);
	if (is_peer(link)) {
		if (action >> ACTION_SWAP_BIT & 1 && link_port(link) == action_port(action) && may_label(packet) &&
		    passes_gate(packet, flow, link, transport, total_length)) {
			/* Between two framings the header is built anew. */
			if (unlikely(link_framing(link) != framing)) {
				if (!unlabel(packet->ctx, type, flow.header_source, flow.destination_ports, total_length))
					return XDP_DROP;
				count(packet, SWAPPED);
				return push_any(packet->ctx, ETH_HLEN + total_length, link, action);
			}
			set_ethhdr(eth, link, out_port(packet, link)->mac, framing_ether_type(framing));
			set_label(eth, framing, type, action);
			count(packet, SWAPPED);
			return transmit(packet, link, length, flow_destination(flow));
		}
	} else if (is_resolved(link) && !is_watched(link)) {
		if (unlikely(is_left_to_linux(out_port(packet, link)))) {
			if (!unlabel(packet->ctx, type, flow.header_source, flow.destination_ports, total_length))
				return XDP_DROP;
			count(packet, POPPED);
			return hand_to_kernel(packet, TO_KERNEL_NO_REDIRECT);
		}
		if (passes_gate(packet, flow, link, transport, total_length)) {
			/* Rebuilt as the next link's flow, the header has the TTL that routing would leave. */
			if (!rebuild(packet, framing, type, downstream(flow)))
				return XDP_DROP;
			count(packet, POPPED);
			return transmit_plain(packet, link, total_length, flow_destination(flow));
		}
	}
	if (!unlabel(packet->ctx, type, flow.header_source, flow.destination_ports, total_length))
		return XDP_DROP;
	count(packet, POPPED);
	return TO_ROUTE + type;
}

/*
 * Takes a labelled frame of Flow Type 0 or 2, or one that XDP cannot use. These are apart from
 * Type 1, so that the common case has the registers to itself.
 *
 * A worker gets each frame that is not from the peer, or whose label is not bound here. It has the
 * multicast labels. It also counts the frames that it cannot use either, and reports their sender.
 */
static __always_inline int switch_wide(struct xdp_md *ctx, u32 length, u32 framing)
{
	struct packet packet;
	struct ethhdr *eth = frame_start(ctx, framing == FRAMING_IPV4 ? ETH_HLEN + IP_HLEN : MIN_FRAME);
	if (!eth || !open_packet(&packet, ctx, length) || mac_at(eth->h_source) != packet.port->peer)
		return TO_ENGINE;
	struct binding *binding = find_label(label_of(body(eth), framing));
	u64 action = read_action(binding);
	if (binding && action_type(action) == TYPE2)
		return switch_label(&packet, eth, framing, TYPE2, binding, action);
	if (binding && action_type(action) == TYPE0 && framing == FRAMING_88B5)
		return switch_label(&packet, eth, framing, TYPE0, binding, action);
	return TO_ENGINE;
}

__noinline int switch_wide_88b5(struct xdp_md *ctx, u32 length)
{
	return switch_wide(ctx, length, FRAMING_88B5);
}

__noinline int switch_wide_ipv4(struct xdp_md *ctx, u32 length)
{
	return switch_wide(ctx, length, FRAMING_IPV4);
}

/* Takes any labelled frame that is not on the default channel. */
static __always_inline int switch_frame(struct packet *packet, struct ethhdr *eth, u32 framing)
{
	struct binding *binding = find_label(label_of(body(eth), framing));
	u64 action = read_action(binding);
	if (unlikely(!binding || action_type(action) != TYPE1 || mac_at(eth->h_source) != packet->port->peer))
		return framing == FRAMING_IPV4 ? switch_wide_ipv4(packet->ctx, packet->length) :
						 switch_wide_88b5(packet->ctx, packet->length);
	return switch_label(packet, eth, framing, TYPE1, binding, action);
}
