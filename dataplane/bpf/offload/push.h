/* Puts a label on a datagram, as engine/push.rs does. */
#pragma once
#include "clock.h"
#include "complete_checksum.h"
#include "egress.h"

/* Labels a validated datagram and sends it. `framing` and `type` are constants. */
static __always_inline int push(struct packet *packet, u32 framing, u32 type, u64 link, u64 action)
{
	/* A frame that grows needs its room before it is written. One that shrinks gives room up after. */
	int saved = bytes_saved(framing, type), grown = saved < 0 ? -saved : 0, shrunk = saved + grown;
	if (!advance(packet, -grown))
		return discard(packet, DROP_NO_HEADROOM);
	u8 *data = frame_start(packet->ctx, grown + ETH_HLEN + min_total_length(type));
	if (!data)
		return discard(packet, DROP_TRUNCATED);
	struct iphdr *ip = (void *)(data + grown + ETH_HLEN);
	struct ethhdr *eth = (void *)(data + shrunk);
	u32 destination = ip->daddr, length = ETH_HLEN + bpf_ntohs(ip->tot_len) - saved;
	frame_datagram(eth, ip, framing, type, action);
	set_ethhdr(eth, link, out_port(packet, link)->mac, framing_ether_type(framing));
	if (!advance(packet, shrunk))
		return discard(packet, DROP_NO_HEADROOM);
	return transmit(packet, link, length, destination);
}

/* As `push`, for any type and framing. The caller counts the packet. */
__noinline int push_any(struct xdp_md *ctx, u32 length, u64 link, u64 action)
{
	struct packet packet;
	if (!open_packet(&packet, ctx, length))
		return XDP_DROP;
	u32 type = action_type(action);
	if (link_framing(link) == FRAMING_IPV4)
		return type == TYPE1 ? push(&packet, FRAMING_IPV4, TYPE1, link, action) :
				       push(&packet, FRAMING_IPV4, TYPE2, link, action);
	return type == TYPE1 ? push(&packet, FRAMING_88B5, TYPE1, link, action) :
	       type == TYPE2 ? push(&packet, FRAMING_88B5, TYPE2, link, action) :
			       push(&packet, FRAMING_88B5, TYPE0, link, action);
}

/*
 * Takes a plain datagram if it is sound, and belongs to a Type 1 flow whose decision still holds.
 * Returns zero for any other, which must be routed.
 */
static __always_inline int push_decided(struct packet *packet)
{
	if (!packet->node->type1_bindings || packet->node->has_gate || !may_label(packet))
		return 0;
	const struct ethhdr *eth = frame_start(packet->ctx, ETH_HLEN + IP_HLEN + PORTS_LEN);
	/* What the peer sends plain is always routed, because routing counts it toward a label. */
	if (!eth || is_to_group(eth) || mac_at(eth->h_source) == packet->port->peer)
		return 0;
	const struct iphdr *ip = body(eth);
	u32 total_length = bpf_ntohs(ip->tot_len);
	if (!has_ports(ip) || ETH_HLEN + total_length > packet->length || !is_checksum_right(ip))
		return 0;
	/*
	 * The flow is its own KEY_NEWEST_BINDING, since the datagram has no options. The TTL needs no
	 * check, because a flow whose TTL runs out here never gets a decision.
	 */
	struct slot *binding = find_slot(packet->node, downstream(type1_flow(ip)));
	if (!binding)
		return 0;
	u64 link = follow(binding->decision, total_length), action = binding->value;
	if (!is_peer(link) || is_watched(link) || link_port(link) != action_port(action))
		return 0;
	/* A Type 1 flow arrives on one queue, so its counts need no atomic addition. */
	binding->packets++;
	binding->bytes += total_length;
	complete_partial_checksum(packet);
	count(packet, PUSHED);
	if (link_framing(link) == FRAMING_IPV4)
		return push(packet, FRAMING_IPV4, TYPE1, link, action);
	return push(packet, FRAMING_88B5, TYPE1, link, action);
}
