/* The ways out to a port, as in engine/egress.rs. */
#pragma once
#include "fib.h"

/* The low 12 bits of an SFL's stack entry: traffic class 0, bottom of stack, TTL 255. */
enum { SFL_FLAGS = 0x1FF };

static __always_inline struct port *out_port(struct packet *packet, u64 link)
{
	return port_by_id(packet->node, link_port(link));
}

/*
 * Frames that XDP redirects to such a port would vanish. Linux sends the datagram if it is sure to
 * leave plain; otherwise a worker sends the finished frame. That depends on the port alone, so a
 * connection's packets all go the same way.
 */
static __always_inline int is_left_to_linux(const struct port *out)
{
	return !(out->flags & (PORT_TAKES_REDIRECTS | PORT_HAS_PEER | PORT_ATM | PORT_SFL | PORT_MARKING));
}

/* The SFL of the longest prefix that is being measured, or zero. */
static __always_inline u32 mark_for(const struct port *out, u64 next_hop, u32 destination)
{
	u64 best = 0;
#pragma unroll
	for (int index = 0; index < MARKS; index++) {
		const struct mark *mark = &out->marks[index];
		u64 sfl = mark->sfl;
		if (sfl && mark->responder == next_hop && (destination & mark->netmask) == mark->network) {
			u64 ranked = (u64)mark->prefix_length << 32 | sfl;
			best = ranked > best ? ranked : best;
		}
	}
	return best;
}

/* Puts an SFL on top of a finished frame, if it is being measured and there is room. */
__noinline int mark(struct xdp_md *ctx, u32 length, u32 port, u32 destination)
{
	struct packet packet;
	struct ethernet *ethernet = frame_start(ctx, ETHERNET);
	if (!ethernet || !open_packet(&packet, ctx, length))
		return 0;
	const struct port *out = port_by_id(packet.node, port);
	u64 next_hop = mac_at(ethernet->destination);
	u32 sfl = mark_for(out, next_hop, destination);
	if (!sfl || length - ETHERNET + SFL > out->mtu || !advance(&packet, -SFL))
		return 0;
	if (!(ethernet = frame_start(ctx, ETHERNET + SFL)))
		return 0;
	set_ethernet(ethernet, next_hop, out->mac, MPLS);
	*(u32 *)body(ethernet) = bpf_htonl(sfl << MPLS_LABEL_SHIFT | SFL_FLAGS);
	struct usage *sent = bpf_map_lookup_elem(&sfls_sent, &(struct port_key){ port, sfl });
	if (sent)
		count_atomically(&sent->packets, &sent->bytes, length - ETHERNET);
	count(&packet, SFL_MARKED);
	return 1;
}

/* Sends a finished frame, less any padding beyond `length`. */
static __always_inline int transmit(struct packet *packet, u64 link, u32 length, u32 destination)
{
	const struct port *out = out_port(packet, link);
	struct statistics *statistics = packet->statistics;
	u32 port = link_port(link), flags = out->flags;
	truncate(packet, length);
	if (unlikely(flags & PORT_MARKING) && mark(packet->ctx, length, port, destination))
		length += SFL;
	statistics->last_port = port;
	if (unlikely(!(flags & PORT_TAKES_REDIRECTS)))
		return TO_RELAY;
	statistics->sent[port].packets++;
	statistics->sent[port].bytes += length;
	return bpf_redirect_map(&devices, port, XDP_DROP);
}

/* Sends a datagram, whose TTL is already the next link's, on the default channel. */
static __always_inline int transmit_plain(struct packet *packet, u64 link, u32 total_length, u32 destination)
{
	const struct port *out = out_port(packet, link);
	struct ethernet *ethernet;
	u32 length = ETHERNET + total_length;
	if (unlikely(out->flags & PORT_ATM) && total_length + LABEL + LLC_SNAP <= out->mtu) {
		if (!advance(packet, -LABEL - LLC_SNAP) || !(ethernet = frame_start(packet->ctx, ETHERNET + LABEL + LLC_SNAP)))
			return discard(packet, DROP_NO_HEADROOM);
		set_ethernet(ethernet, link, out->mac, LABELLED);
		*(u32 *)body(ethernet) = bpf_htonl(DEFAULT_CHANNEL);
		*(u64 *)payload(ethernet) = LLC_SNAP_WORD;
		length += LABEL + LLC_SNAP;
	} else if ((ethernet = frame_start(packet->ctx, ETHERNET))) {
		set_ethernet(ethernet, link, out->mac, IPV4);
	}
	return transmit(packet, link, length, destination);
}
