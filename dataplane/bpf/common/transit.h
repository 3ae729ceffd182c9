/* Which frames are ours to forward. Both programs start with this, and leave the rest to Linux. */
#pragma once
#include "../maps.h"
#include "framing.h"
#include "partial_checksum.h"
#include "vlan.h"

/*
 * Each port has its own copy of the program, and the loader fills these in for it. The verifier
 * treats them as constants, and removes the code that they rule out.
 */
const volatile u32 own_port, has_perfmon;

static __always_inline struct port *port_by_id(struct node *node, u32 id)
{
	return &node->ports[id % PORTS];
}

static __always_inline int to_socket(struct xdp_md *ctx)
{
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}

/* Counts a transit frame that is left to Linux. Returns false, which is the caller's answer. */
__noinline int leave_to_linux(u64 reason)
{
	struct passed *counts = array_lookup(&passed, 0);
	if (counts && reason < PASSED_REASONS)
		counts->packets[reason]++;
	return false;
}

/*
 * For a frame whose first buffer lacks the headers that we need. If the frame is long enough to
 * have them, the driver has split it. port/native.rs avoids the drivers that are known to do that.
 */
static __always_inline bool lacks_headers(u32 length, u32 needed)
{
	return length >= needed && leave_to_linux(PASSED_SPLIT);
}

/* Whether a datagram is to be forwarded, and is not for this host alone. */
static __always_inline bool is_for_others(const struct ethhdr *eth, u32 destination, const struct port *port)
{
	u32 bit = destination * KNOWN_MULTIPLIER >> (32 - KNOWN_BITS_LOG);
	if (unlikely(port->known[bit / 64] >> bit % 64 & 1)) {
		const u32 *known = bpf_map_lookup_elem(&addresses, &destination);
		if (known)
			return *known == ADDRESS_GROUP;
	}
	return !is_to_group(eth);
}

/*
 * In generic mode the kernel keeps the socket buffer's state across XDP, and hides it from us. A
 * checksum that we completed would be completed again on the way out. The buffer may also hold
 * several segments, however short it is. Both states come with a partial checksum.
 */
__noinline int may_be_unfinished(struct xdp_md *ctx)
{
	return may_be_partial(ctx);
}

/* For a frame with the EtherType of IPv4. */
static __always_inline bool is_transit_ipv4(struct xdp_md *ctx, u32 length, const struct port *port, u32 flags)
{
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN + IP_HLEN);
	if (!eth)
		return lacks_headers(length, ETH_HLEN + IP_HLEN);
	const struct iphdr *ip = body(eth);
	/* In this framing 0/15 carries only the control thread's probes, for its packet socket. */
	if (is_ipv4_framing(ip))
		return label_of(ip, FRAMING_IPV4) != DEFAULT_CHANNEL && length <= port->max_length;
	if (is_control(ip->protocol) || !is_for_others(eth, ip->daddr, port))
		return false;
	if (unlikely(version_ihl(ip) != NO_OPTIONS))
		return has_options(ip) && leave_to_linux(PASSED_OPTIONS);
	/* A sender may leave SCTP's CRC to a device too, and only Linux knows whether it has. */
	if (unlikely(ip->protocol == IPPROTO_SCTP) && flags & PORT_PARTIAL_CHECKSUMS)
		return leave_to_linux(PASSED_SCTP);
	/* A frame beyond the MTU is several segments, and only Linux can cut it up. */
	if (unlikely(length > port->max_length))
		return leave_to_linux(PASSED_SEGMENTS);
	if (unlikely(flags & (PORT_GATE_SHUT | PORT_GENERIC))) {
		if (flags & PORT_GATE_SHUT)
			return leave_to_linux(PASSED_UNJUDGED);
		if (may_be_unfinished(ctx))
			return leave_to_linux(PASSED_PARTIAL);
	}
	return true;
}

/* IFMP and FANP on 0/15 are for the control thread's packet socket. */
static __always_inline bool is_control_on_default_channel(struct xdp_md *ctx)
{
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN + DEFAULT_PREFIX_LEN + IP_HLEN);
	return eth && is_control(default_channel_datagram(eth)->protocol);
}

static __always_inline bool is_transit(struct xdp_md *ctx, u32 length, const struct port *port)
{
	u32 flags = port->flags;
	if (unlikely(!(flags & PORT_ACTIVE) || has_hidden_tag(ctx)))
		return false;
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN + LABEL_LEN);
	if (!eth)
		return lacks_headers(length, ETH_HLEN + LABEL_LEN);
	if (unlikely(mac_at(eth->h_dest) != port->mac) && !is_to_group(eth))
		return false;
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		return is_transit_ipv4(ctx, length, port, flags);
	if (length > port->max_length)
		return false;
	if (eth->h_proto == bpf_htons(ETH_P_LABELLED))
		return !is_on_default_channel(eth) || !is_control_on_default_channel(ctx);
	u32 entry = bpf_ntohl(*(u32 *)body(eth));
	return eth->h_proto == bpf_htons(ETH_P_MPLS_UC) && flags & PORT_SFL && entry & BOTTOM_OF_STACK &&
	       entry >> MPLS_LABEL_SHIFT != GAL;
}
