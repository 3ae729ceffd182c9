/* Labelled frames: swap the label or pop it, as engine/switch.rs does. */
#pragma once
#include "egress.h"

static __always_inline struct binding *find_label(u32 label)
{
	void *segment = array_lookup(&labels, label / VCIS);
	return segment ? array_lookup(segment, label % VCIS) : 0;
}

static __always_inline u32 action_type(u64 action)
{
	return action >> ACTION_TYPE_SHIFT & 3;
}

/* Whether the label alone says where the frame goes. */
static __always_inline int follows_label(u64 action, u32 type, const struct ip *header)
{
	if (type != TYPE2)
		return type == TYPE1;
	if (header->protocol == TCP || header->protocol == UDP)
		return action >> ACTION_WHOLE_PAIR_BIT & 1 || is_fragment(header);
	return !is_control(header->protocol);
}

/*
 * Turns the payload into a datagram of `flow`, with room before it for an Ethernet header. Returns
 * zero, or the verdict on a frame that is dropped.
 */
static __always_inline int rebuild(struct packet *packet, u32 type, struct flow flow)
{
	if (!advance(packet, LABEL - bytes_saved(type)))
		return discard(packet, DROP_NO_HEADROOM);
	if (type != TYPE0) {
		struct ethernet *ethernet = frame_start(packet->ctx, ETHERNET + IP + (type == TYPE1 ? TRANSPORT_PORTS : 0));
		if (!ethernet)
			return discard(packet, DROP_TRUNCATED);
		struct ip *ip = body(ethernet);
		const void *shorter = (u8 *)ip + bytes_saved(type);
		u16 checksum;
		if (type == TYPE1) {
			checksum = ((const struct type1 *)shorter)->checksum;
			*(u64 *)ip = *(const u64 *)shorter << 16 | flow_tos(flow) << 8 | NO_OPTIONS;
			ip->protocol = flow_protocol(flow);
			*(u64 *)&ip->destination = flow.second;
		} else {
			checksum = ((const struct ip *)shorter)->checksum;
			u8 protocol = ((const struct ip *)shorter)->protocol;
			*(u64 *)ip = (*(const u64 *)shorter & ~0xFFull) | NO_OPTIONS;
			ip->protocol = protocol;
			ip->destination = flow_destination(flow);
		}
		ip->ttl = flow_ttl(flow);
		ip->source = flow_source(flow);
		/* Adjusted and then verified, never recomputed: this is what exposes a wrong binding. */
		ip->checksum = checksum_for_ttl(checksum, 0, flow_ttl(flow));
		if (!is_checksum_right(ip))
			return discard(packet, DROP_BAD_CHECKSUM);
	}
	count(packet, POPPED);
	return 0;
}

/* Rebuilds the plain frame that the peer would have sent without a label. */
__noinline int pop(struct xdp_md *ctx, u32 type, u64 first, u64 second, u32 total_length)
{
	struct packet packet;
	struct flow flow = { first, second };
	struct ethernet *ethernet = frame_start(ctx, ETHERNET);
	if (!ethernet || !open_packet(&packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return XDP_DROP;
	u64 destination = mac_at(ethernet->destination), source = mac_at(ethernet->source);
	int verdict = type == TYPE1 ? rebuild(&packet, TYPE1, flow) :
		      type == TYPE2 ? rebuild(&packet, TYPE2, flow) :
				      rebuild(&packet, TYPE0, flow);
	if (verdict || !(ethernet = frame_start(ctx, ETHERNET)))
		return XDP_DROP;
	set_ethernet(ethernet, destination, source, IPV4);
	truncate(&packet, ETHERNET + total_length);
	return TO_ROUTE + type;
}

/* Takes a frame from the peer whose label is bound. `type` is a constant. */
static __always_inline int switch_label(struct packet *packet, struct ethernet *ethernet, struct binding *binding, u64 action, u32 type)
{
	u32 total_length = bpf_htons(type == TYPE1 ? ((struct type1 *)payload(ethernet))->total_length :
						 ((struct ip *)payload(ethernet))->total_length);
	u32 length = ETHERNET + LABEL + total_length - bytes_saved(type);
	if (total_length < IP + (type == TYPE1 ? TRANSPORT_PORTS : 0))
		return discard(packet, DROP_BAD_HEADER);
	if (unlikely(packet->length < length) && (packet->length = bpf_xdp_get_buff_len(packet->ctx)) < length)
		return discard(packet, DROP_TRUNCATED);
	if (type != TYPE1 && !(ethernet = frame_start(packet->ctx, ETHERNET + LABEL + IP - bytes_saved(type))))
		return discard(packet, DROP_TRUNCATED);
	if (type == TYPE0 && is_multicast(((struct ip *)payload(ethernet))->destination))
		return TO_ENGINE;
	if (type == TYPE1) {
		binding->packets++;
		binding->bytes += total_length;
	} else {
		count_atomically(&binding->packets, &binding->bytes, total_length);
	}
	binding->used_at = packet->node->now;

	struct flow flow = { binding->first, binding->second };
	const struct adjacency *to = 0;
	if (follows_label(action, type, payload(ethernet)) && !(ethernet->destination[0] & 1)) {
		to = follow(binding->decision, total_length);
		if (unlikely(!to) && flow_ttl(flow) > 1 && !is_for_dhcp_client(flow)) {
			u64 decision = binding->decision = decide(flow.first, flow.second);
			to = follow(decision, total_length);
		}
	}
	u64 link = to ? to->link : 0;
	if (action >> ACTION_SWAP_BIT & 1 && is_peer(link) && link_port(link) == (u8)(action >> ACTION_PORT_SHIFT)) {
		set_ethernet(ethernet, link, out_port(packet, link)->mac, LABELLED);
		*(u32 *)body(ethernet) = action;
		count(packet, SWAPPED);
		return transmit(packet, link, length, flow_destination(flow));
	}
	int leaves_plain = to && is_resolved(link) && !is_peer(link) && !to->watched;
	if (leaves_plain && !is_left_to_linux(out_port(packet, link))) {
		/* Rebuilt as the next link's flow, the header needs no further change. */
		if (rebuild(packet, type, downstream(flow)))
			return XDP_DROP;
		return transmit_plain(packet, link, total_length, flow_destination(flow));
	}
	int verdict = pop(packet->ctx, type, flow.first, flow.second, total_length);
	/* Routing it would only come to the same decision. */
	return leaves_plain && verdict != XDP_DROP ? hand_to_kernel(packet, TO_KERNEL_NO_REDIRECT) : verdict;
}

/* The same for Types 0 and 2, apart so that Type 1 has the registers to itself. */
__noinline int switch_wide(struct xdp_md *ctx)
{
	struct packet packet;
	struct ethernet *ethernet = frame_start(ctx, ETHERNET + LABEL + TYPE1_HEADER);
	struct binding *binding = ethernet ? find_label(label_of(ethernet)) : 0;
	if (!binding || !open_packet(&packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return XDP_DROP;
	u64 action = binding->action;
	if (action_type(action) == TYPE2)
		return switch_label(&packet, ethernet, binding, action, TYPE2);
	return action ? switch_label(&packet, ethernet, binding, action, TYPE0) : TO_ENGINE;
}
