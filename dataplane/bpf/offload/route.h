/* Datagrams that no decision covers: validate, route, and classify, as engine/route.rs does. */
#pragma once
#include "detector.h"
#include "gate.h"
#include "push.h"

/* The checks of RFC 1812, 5.2.2, and the datagrams that are always left to Linux. Zero if it passes. */
static __always_inline int validate(struct packet *packet, const struct iphdr *ip)
{
	if (!has_length(packet, ETH_HLEN + bpf_ntohs(ip->tot_len)))
		return discard(packet, DROP_TRUNCATED);
	if (version_ihl(ip) != NO_OPTIONS)
		return has_options(ip) ? hand_to_kernel(packet, TO_KERNEL_OPTIONS) : discard(packet, DROP_BAD_HEADER);
	if (!is_checksum_right(ip))
		return discard(packet, DROP_BAD_CHECKSUM);
	if (bpf_ntohs(ip->tot_len) < IP_HLEN)
		return discard(packet, DROP_BAD_HEADER);
	return is_control(ip->protocol) ? hand_to_kernel(packet, TO_KERNEL_PROTOCOL) : 0;
}

/* Counts a datagram in the outgoing binding with this key. Returns its action, or zero. */
__noinline u64 use_binding(u64 header_source, u64 destination_ports, u32 total_length)
{
	const struct node *node = array_lookup(&node_map, 0);
	struct slot *binding = node ? find_slot(node, (struct flow){ header_source, destination_ports }) : NULL;
	if (!binding)
		return 0;
	count_atomically(&binding->packets, &binding->bytes, total_length);
	return binding->value;
}

static __always_inline u64 use_binding_on(u32 port, struct flow flow, u32 total_length)
{
	struct flow key = table_key(KEY_BINDING + port, flow);
	return use_binding(key.header_source, key.destination_ports, total_length);
}

/*
 * Finds the most specific binding of a flow on the next link: Type 1, then Type 2, then Type 0.
 * Returns its action, or zero. With `keeps_decision`, a Type 1 binding keeps a decision, so that the
 * flow's later packets need no routing.
 */
__noinline u64 classify(u64 header_source, u64 destination_ports, u64 link, int keeps_decision, u32 total_length)
{
	struct node *node = array_lookup(&node_map, 0);
	if (!node)
		return 0;
	struct flow flow = { header_source, destination_ports };
	u32 port = link_port(link);
	const struct port *out = port_by_id(node, port);
	u64 action;
	if (flow_protocol(flow) && out->bindings[TYPE1]) {
		struct slot *newest = find_slot(node, flow);
		if (newest && action_port(action = newest->value) == port) {
			/*
			 * The flow is routed again, since only a route change that comes after its binding
			 * ends its decisions. The caller's lookup may be older than that.
			 */
			if (keeps_decision)
				newest->decision = decide(header_source, destination_ports);
			newest->packets++;
			newest->bytes += total_length;
			return action;
		}
		if ((action = use_binding_on(port, flow, total_length)))
			return action;
	}
	if (out->bindings[TYPE2] && (action = use_binding_on(port, host_pair(flow), total_length)))
		return action;
	/* The IPv4 framing has no place for a Type 0 label. */
	if (out->bindings[TYPE0] && link_framing(link) == FRAMING_88B5 && total_length + LABEL_LEN <= out->mtu)
		return use_binding_on(port, (struct flow){}, total_length);
	return 0;
}

/* Hands a datagram to Linux for the reason that `next_hop` gave, which is not a constant. */
static __always_inline int refuse(struct packet *packet, struct flow flow, u64 reason)
{
	if (reason == TO_KERNEL_MULTIPATH)
		ask_for_path(flow_source(flow), flow_destination(flow));
	barrier_var(reason);
	if (reason < COUNTERS)
		packet->statistics->counters[reason]++;
	return XDP_PASS;
}

/* For a validated ICMP datagram: whether its path depends on the datagram that it quotes. */
static __always_inline bool is_multipath_icmp_error(struct xdp_md *ctx)
{
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN + IP_HLEN + 1);
	if (!eth)
		return false;
	const struct iphdr *ip = body(eth);
	return bpf_ntohs(ip->tot_len) > IP_HLEN && is_icmp_error(*transport(ip)) && is_chosen_by_linux(ip->daddr);
}

/* Takes a plain datagram, which came as `arrival` says. */
__noinline int route(struct xdp_md *ctx, u32 length, u32 arrival)
{
	struct packet on_stack, *packet = &on_stack;
	if (!open_packet(packet, ctx, length))
		return XDP_PASS;
	struct ethhdr *eth = frame_start(ctx, ETH_HLEN + IP_HLEN);
	if (!eth)
		return discard(packet, DROP_TRUNCATED);
	struct iphdr *ip = body(eth);
	int verdict = validate(packet, ip);
	if (verdict)
		return verdict;
	const struct ethhdr *with_ports = frame_start(ctx, ETH_HLEN + IP_HLEN + PORTS_LEN);
	struct flow flow = with_ports && has_ports(ip) ? type1_flow(body(with_ports)) : type2_flow(ip);
	u32 total_length = bpf_ntohs(ip->tot_len);
	bool is_from_peer = mac_at(eth->h_source) == packet->port->peer;
	if (is_multicast(flow_destination(flow)))
		return packet->node->has_gate ? hand_to_kernel(packet, TO_KERNEL_UNJUDGED) : TO_ENGINE;
	if (is_for_dhcp_client(flow))
		return hand_to_kernel(packet, TO_KERNEL_PROTOCOL);
	if (is_to_group(eth))
		return hand_to_kernel(packet, TO_KERNEL_LOCAL);
	if (unlikely(ip->protocol == IPPROTO_ICMP) && is_multipath_icmp_error(ctx))
		return hand_to_kernel(packet, TO_KERNEL_MULTIPATH);

	s64 decision = next_hop(packet->node, flow);
	if (decision < 0)
		return refuse(packet, flow, -decision);
	u64 link = read_link(decision);
	if (unlikely(!link))
		return hand_to_kernel(packet, TO_KERNEL_ROUTE_CHANGING);
	if (unlikely(is_watched(link)))
		report_use(decision_adjacency(decision));
	if (!is_resolved(link))
		return hand_to_kernel(packet, TO_KERNEL_NO_NEIGHBOUR);
	if (flow_ttl(flow) <= 1)
		return hand_to_kernel(packet, TO_KERNEL_TTL);
	if (total_length > decision_mtu(decision))
		return hand_to_kernel(packet, TO_KERNEL_TOO_BIG);
	if (!passes_gate(packet, flow, link, ETH_HLEN + IP_HLEN, total_length))
		return hand_to_kernel(packet, TO_KERNEL_UNJUDGED);

	if (is_from_peer && arrival != TYPE1)
		detect(flow.header_source, flow.destination_ports, arrival == TYPE2);
	if (is_left_to_linux(out_port(packet, link)))
		return hand_to_kernel(packet, TO_KERNEL_NO_REDIRECT);
	if (arrival == PLAIN)
		complete_partial_checksum(packet);
	if (is_peer(link) && unlikely(!may_label(packet))) {
		count(packet, LABELS_OVERDUE);
	} else if (is_peer(link)) {
		/* Only the datagrams that `push_decided` takes have a use for the decision. */
		bool keeps_decision = arrival == PLAIN && !is_from_peer && !packet->node->has_gate;
		u64 action = classify(downstream(flow).header_source, flow.destination_ports, link, keeps_decision, total_length);
		if (action) {
			count(packet, PUSHED);
			return push_any(ctx, packet->length, link, action);
		}
	}
	if (!(eth = frame_start(ctx, ETH_HLEN + IP_HLEN)))
		return discard(packet, DROP_TRUNCATED);
	ip_decrease_ttl(body(eth));
	verdict = transmit_plain(packet, link, total_length, flow_destination(flow));
	if (verdict != XDP_DROP && arrival >= PLAIN)
		count(packet, ROUTED);
	return verdict;
}
