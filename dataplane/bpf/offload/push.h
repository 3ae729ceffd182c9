/* Puts a label on a datagram, as engine/push.rs does. */
#pragma once
#include "egress.h"
#include "partial_checksum.h"

/* The latest binding of a Type 1 flow. */
static __always_inline struct flow_entry *find_latest(const struct node *node, struct flow flow)
{
	u32 first = mix(flow.first ^ mix(flow.second)) >> 32 & node->slot_mask;
#pragma unroll
	for (u32 way = 0; way < SLOT_WAYS; way++) {
		struct flow_slot *slot = array_lookup(&flow_slots, first ^ way);
		if (slot && slot->first == flow.first && slot->second == flow.second)
			return (struct flow_entry *)&slot->decision;
	}
	return bpf_map_lookup_elem(&flows, &flow);
}

/* For a validated datagram. `type` is a constant, so this compiles to a few fixed moves. */
static __always_inline int push(struct packet *packet, u32 type, u64 link, u32 label)
{
	int shift = bytes_saved(type) - LABEL;
	if (type == TYPE0 && !advance(packet, shift))
		return discard(packet, DROP_NO_HEADROOM);
	u32 start = type == TYPE0 ? LABEL : 0;
	u8 *data = frame_start(packet->ctx, start + ETHERNET + IP + (type == TYPE1 ? TRANSPORT_PORTS : 0));
	if (!data)
		return discard(packet, DROP_TRUNCATED);
	struct ip *ip = (void *)(data + start + ETHERNET);
	struct ethernet *ethernet = (void *)(data + start + shift);
	u32 destination = ip->destination, length = ETHERNET + bpf_htons(ip->total_length) - shift;

	/* The TTL is not sent: it is in the next link's flow identifier. */
	u16 checksum = checksum_for_ttl(ip->checksum, ip->ttl, 0);
	if (type == TYPE1) {
		*(u64 *)payload(ethernet) = *(u64 *)ip >> 16 | (u64)checksum << 48;
	} else if (type == TYPE2) {
		struct ip *shorter = payload(ethernet);
		u8 protocol = ip->protocol;
		*(u64 *)shorter = *(u64 *)ip;
		shorter->version_ihl = shorter->ttl = 0;
		shorter->protocol = protocol;
		shorter->checksum = checksum;
	} else {
		decrement_ttl(ip);
	}
	set_ethernet(ethernet, link, out_port(packet, link)->mac, LABELLED);
	*(u32 *)body(ethernet) = label;
	if (type != TYPE0 && !advance(packet, shift))
		return discard(packet, DROP_NO_HEADROOM);
	count(packet, PUSHED);
	return transmit(packet, link, length, destination);
}

/*
 * Takes a plain datagram if it is sound, and of a Type 1 flow whose decision still holds. Returns
 * zero otherwise.
 */
static __always_inline int push_decided(struct packet *packet)
{
	const struct ethernet *ethernet = frame_start(packet->ctx, ETHERNET + IP + TRANSPORT_PORTS);
	/* What the peer sends plain is always routed, since that is where it earns a label. */
	if (!packet->node->type1_bindings || !ethernet || ethernet->destination[0] & 1 ||
	    mac_at(ethernet->source) == packet->port->peer)
		return 0;
	const struct ip *ip = body(ethernet);
	u32 total_length = bpf_htons(ip->total_length);
	if (!has_ports(ip) || ETHERNET + total_length > packet->length || !is_checksum_right(ip))
		return 0;
	/* If the TTL runs out, this matches no entry that a packet was ever routed to. */
	struct flow_entry *entry = find_latest(packet->node, downstream(type1_flow(ip)));
	const struct adjacency *to = entry ? follow(READ_ONCE(entry->decision), total_length) : 0;
	if (!to || to->watched)
		return 0;
	u64 link = to->link;
	if (!is_peer(link) || link_port(link) != entry->port)
		return 0;
	/* A Type 1 flow arrives on one queue, so its counts need no atomic addition. */
	entry->usage.packets++;
	entry->usage.bytes += total_length;
	complete_partial_checksum(packet);
	return push(packet, TYPE1, link, entry->label);
}
