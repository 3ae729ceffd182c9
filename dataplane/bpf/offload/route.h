/* Datagrams that no decision covers: validate, route, and classify, as engine/route.rs does. */
#pragma once
#include "detector.h"
#include "push.h"

/* The checks of RFC 1812, 5.2.2, and the datagrams that are always left to Linux. Zero if it passes. */
static __always_inline int validate(struct packet *packet, const struct ip *ip)
{
	if (packet->length < ETHERNET + (u32)bpf_htons(ip->total_length))
		return discard(packet, DROP_TRUNCATED);
	if (ip->version_ihl != NO_OPTIONS)
		return ip->version_ihl >> 4 == 4 && ip->version_ihl > NO_OPTIONS ? hand_to_kernel(packet, TO_KERNEL_OPTIONS) :
										   discard(packet, DROP_BAD_HEADER);
	if (!is_checksum_right(ip))
		return discard(packet, DROP_BAD_CHECKSUM);
	if (bpf_htons(ip->total_length) < IP)
		return discard(packet, DROP_BAD_HEADER);
	return is_control(ip->protocol) ? hand_to_kernel(packet, TO_KERNEL_PROTOCOL) : 0;
}

static __always_inline struct flow_entry *find_on_port(struct flow flow, u32 port)
{
	flow.first = (flow.first & ~0xFFull) | port;
	return bpf_map_lookup_elem(&flows, &flow);
}

/*
 * Pushes the label of the most specific binding: Type 1, then Type 2, then Type 0. Returns zero if
 * there is none. A Type 1 binding keeps a decision, so that later packets need no routing.
 */
__noinline int classify(struct xdp_md *ctx, u64 first, u64 second, u64 link, int keeps_decision)
{
	struct packet packet;
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET + IP);
	if (!ethernet || !open_packet(&packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return 0;
	const struct port *out = out_port(&packet, link);
	u32 port = link_port(link), total_length = bpf_htons(((struct ip *)body(ethernet))->total_length);
	struct flow flow = downstream((struct flow){ first, second });
	struct flow_entry *entry;
	if (flow_protocol(flow) && out->bindings[TYPE1]) {
		entry = find_latest(packet.node, flow);
		if (!entry || entry->port != port)
			entry = find_on_port(flow, port);
		else if (keeps_decision)
			READ_ONCE(entry->decision) = decide(first, second);
		if (entry) {
			entry->usage.packets++;
			entry->usage.bytes += total_length;
			return push(&packet, TYPE1, link, entry->label);
		}
	}
	if (out->bindings[TYPE2] && (entry = find_on_port(host_pair(flow), port))) {
		count_atomically(&entry->usage.packets, &entry->usage.bytes, total_length);
		return push(&packet, TYPE2, link, entry->label);
	}
	if (out->bindings[TYPE0] && total_length + LABEL <= out->mtu && (entry = find_on_port((struct flow){}, port))) {
		count_atomically(&entry->usage.packets, &entry->usage.bytes, total_length);
		return push(&packet, TYPE0, link, entry->label);
	}
	return 0;
}

/* Takes a plain datagram, which came as `arrival` says. */
__noinline int route(struct xdp_md *ctx, u32 arrival)
{
	struct packet on_stack, *packet = &on_stack;
	if (!open_packet(packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return XDP_PASS;
	struct ethernet *ethernet = frame_start(ctx, ETHERNET + IP);
	if (!ethernet)
		return discard(packet, DROP_TRUNCATED);
	struct ip *ip = body(ethernet);
	int verdict = validate(packet, ip);
	if (verdict)
		return verdict;
	const struct ethernet *with_ports = frame_start(ctx, ETHERNET + IP + TRANSPORT_PORTS);
	struct flow flow = with_ports && has_ports(ip) ? type1_flow(body(with_ports)) : type2_flow(ip);
	u32 total_length = bpf_htons(ip->total_length);
	int from_peer = mac_at(ethernet->source) == packet->port->peer;
	if (is_multicast(flow_destination(flow)))
		return TO_ENGINE;
	if (is_for_dhcp_client(flow))
		return hand_to_kernel(packet, TO_KERNEL_PROTOCOL);
	if (ethernet->destination[0] & 1)
		return hand_to_kernel(packet, TO_KERNEL_LOCAL);

	s64 decision = next_hop(flow.first, flow.second);
	struct adjacency *to = array_lookup(&adjacencies, decision_adjacency(decision));
	if (decision < 0 || !to) {
		u64 reason = -decision;
		barrier_var(reason);
		if (reason < COUNTERS)
			packet->statistics->counters[reason]++;
		return XDP_PASS;
	}
	if (unlikely(to->watched))
		report_use(to, decision_adjacency(decision));
	u64 link = to->link;
	if (!is_resolved(link))
		return hand_to_kernel(packet, TO_KERNEL_NO_NEIGHBOUR);
	if (flow_ttl(flow) <= 1)
		return hand_to_kernel(packet, TO_KERNEL_TTL);
	if (total_length > decision_mtu(decision))
		return hand_to_kernel(packet, TO_KERNEL_TOO_BIG);

	if (from_peer && arrival != TYPE1)
		detect(flow.first, flow.second, arrival == TYPE2);
	if (is_left_to_linux(out_port(packet, link)))
		return hand_to_kernel(packet, TO_KERNEL_NO_REDIRECT);
	if (arrival == PLAIN)
		complete_partial_checksum(packet);
	if (is_peer(link) && (verdict = classify(ctx, flow.first, flow.second, link, arrival == PLAIN && !from_peer)))
		return verdict;
	if (!(ethernet = frame_start(ctx, ETHERNET + IP)))
		return discard(packet, DROP_TRUNCATED);
	decrement_ttl(body(ethernet));
	verdict = transmit_plain(packet, link, total_length, flow_destination(flow));
	if (verdict != XDP_DROP && arrival >= PLAIN)
		count(packet, ROUTED);
	return verdict;
}
