/* The ways out to a port, as in engine/egress.rs. */
#pragma once
#include "fib.h"

/*
 * By port. Given an interface's index, the kernel would look that up for each frame. It is a hash
 * because older kernels refuse the array to a program that is bound to a device.
 */
MAP(devices, MAP_DEVICE_HASH, u32, PORTS, 0);
HASH_MAP(sfls_sent, struct port_key, struct usage, SFLS);

/* The low 12 bits of an SFL's stack entry: traffic class 0, bottom of stack, TTL 255. */
enum { SFL_FLAGS = 0x1FF };

INLINE struct port *out_port(struct packet *packet, u64 link)
{
	return port_by_id(packet->node, link_port(link));
}

/*
 * Frames that XDP redirects to such a port would vanish. Linux sends the datagram if it is sure to
 * leave plain; otherwise a worker sends the finished frame. That depends on the port alone, so a
 * connection's packets all go the same way.
 */
INLINE int is_left_to_linux(const struct port *out)
{
	return !(out->flags & (PORT_TAKES_REDIRECTS | PORT_HAS_PEER | PORT_ATM | PORT_SFL | PORT_MARKING));
}

/* The SFL of the longest prefix that is being measured, or zero. */
INLINE u32 mark_for(const struct port *out, u64 next_hop, u32 destination)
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
FUNCTION int mark(struct xdp_md *frame, u32 length, u32 port, u32 destination)
{
	struct packet packet;
	struct ethernet *ethernet = head(frame, ETHERNET);
	if (!ethernet || !open_packet(&packet, frame, length))
		return 0;
	const struct port *out = port_by_id(packet.node, port);
	u64 next_hop = mac_at(ethernet->destination);
	u32 sfl = mark_for(out, next_hop, destination);
	if (!sfl || length - ETHERNET + SFL > out->mtu || !advance(&packet, -SFL))
		return 0;
	if (!(ethernet = head(frame, ETHERNET + SFL)))
		return 0;
	set_ethernet(ethernet, next_hop, out->mac, MPLS);
	*(u32 *)body(ethernet) = big32(sfl << MPLS_LABEL_SHIFT | SFL_FLAGS);
	struct usage *sent = map_lookup(&sfls_sent, &(struct port_key){ port, sfl });
	if (sent)
		count_atomically(&sent->packets, &sent->bytes, length - ETHERNET);
	count(&packet, SFL_MARKED);
	return 1;
}

/* Sends a finished frame, less any padding beyond `length`. */
INLINE int transmit(struct packet *packet, u64 link, u32 length, u32 destination)
{
	const struct port *out = out_port(packet, link);
	struct statistics *statistics = packet->statistics;
	u32 port = link_port(link), flags = out->flags;
	truncate(packet, length);
	if (UNLIKELY(flags & PORT_MARKING) && mark(packet->frame, length, port, destination))
		length += SFL;
	statistics->last_port = port;
	if (UNLIKELY(!(flags & PORT_TAKES_REDIRECTS)))
		return TO_RELAY;
	statistics->sent[port].packets++;
	statistics->sent[port].bytes += length;
	return redirect_map(&devices, port, XDP_DROP);
}

/* Sends a datagram, whose TTL is already the next link's, on the default channel. */
INLINE int transmit_plain(struct packet *packet, u64 link, u32 total_length, u32 destination)
{
	const struct port *out = out_port(packet, link);
	struct ethernet *ethernet;
	u32 length = ETHERNET + total_length;
	if (UNLIKELY(out->flags & PORT_ATM) && total_length + LABEL + LLC_SNAP <= out->mtu) {
		if (!advance(packet, -LABEL - LLC_SNAP) || !(ethernet = head(packet->frame, ETHERNET + LABEL + LLC_SNAP)))
			return discard(packet, DROP_NO_HEADROOM);
		set_ethernet(ethernet, link, out->mac, LABELLED);
		*(u32 *)body(ethernet) = big32(DEFAULT_CHANNEL);
		*(u64 *)payload(ethernet) = LLC_SNAP_WORD;
		length += LABEL + LLC_SNAP;
	} else if ((ethernet = head(packet->frame, ETHERNET))) {
		set_ethernet(ethernet, link, out->mac, IPV4);
	}
	return transmit(packet, link, length, destination);
}
