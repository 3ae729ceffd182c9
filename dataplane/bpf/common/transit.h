/* Which frames are ours to forward. Both programs start with this, and leave the rest to Linux. */
#pragma once
#include "headers.h"
#include "../maps.h"
#include "vlan.h"

/* Each port has a program of its own, with these filled in. The verifier skips what they rule out. */
const volatile u32 own_port, has_perfmon;

static __always_inline struct port *port_by_id(struct node *node, u32 id)
{
	return &node->ports[id % PORTS];
}

static __always_inline int to_socket(struct xdp_md *ctx)
{
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
}

static __always_inline int is_for_others(const struct ethernet *ethernet, u32 destination, const struct port *port)
{
	u32 bit = destination * KNOWN_MULTIPLIER >> (32 - KNOWN_BITS_LOG);
	if (unlikely(port->known[bit / 64] >> bit % 64 & 1)) {
		const u32 *known = bpf_map_lookup_elem(&addresses, &destination);
		if (known)
			return *known == ADDRESS_GROUP;
	}
	return !(ethernet->destination[0] & 1);
}

/* Counts a datagram that Linux is to forward. It is in assembly for the reason that `count` is. */
static __always_inline int pass(struct port *port, const int reason)
{
	u64 one = 1;
	asm volatile("lock *(u64 *)(%0 + %2) += %1" : : "r"(port->passed), "r"(one), "i"(reason * sizeof one));
	return 0;
}

static __always_inline int is_transit_datagram(struct xdp_md *ctx, u32 length, struct port *port)
{
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET + IP);
	if (!ethernet)
		return 0;
	const struct ip *ip = body(ethernet);
	if (is_control(ip->protocol) || !is_for_others(ethernet, ip->destination, port))
		return 0;
	if (unlikely(ip->version_ihl != NO_OPTIONS))
		return ip->version_ihl >> 4 == 4 && ip->version_ihl > NO_OPTIONS && pass(port, PASSED_OPTIONS);
	/* A sender may leave SCTP's CRC to a device too, and only Linux knows to fill it in. */
	if (unlikely(ip->protocol == SCTP) && port->flags & PORT_PARTIAL_CHECKSUMS)
		return pass(port, PASSED_SCTP);
	/* In generic mode a frame may be many segments long, and only Linux can cut it up. */
	return length <= port->max_length || pass(port, PASSED_SEGMENTS);
}

/* IFMP and FANP on 0/15 are for the control thread's packet socket. */
static __always_inline int is_control_on_default_channel(struct xdp_md *ctx)
{
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET + LABEL + LLC_SNAP + IP);
	return ethernet && is_control(((struct ip *)((u8 *)payload(ethernet) + LLC_SNAP))->protocol);
}

static __always_inline int is_transit(struct xdp_md *ctx, u32 length, struct port *port)
{
	if (unlikely(has_hidden_tag(ctx)))
		return 0;
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET + LABEL);
	if (!ethernet || !(port->flags & PORT_ACTIVE))
		return 0;
	if (unlikely(mac_at(ethernet->destination) != port->mac) && !(ethernet->destination[0] & 1))
		return 0;
	if (ethernet->type == bpf_htons(IPV4))
		return is_transit_datagram(ctx, length, port);
	if (length > port->max_length)
		return 0;
	if (ethernet->type == bpf_htons(LABELLED))
		return label_of(ethernet) != DEFAULT_CHANNEL || !is_control_on_default_channel(ctx);
	u32 entry = bpf_htonl(*(u32 *)body(ethernet));
	return ethernet->type == bpf_htons(MPLS) && port->flags & PORT_SFL && entry & BOTTOM_OF_STACK &&
	       entry >> MPLS_LABEL_SHIFT != GAL;
}
