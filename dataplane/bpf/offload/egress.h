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
 * Whether Linux sends this port's datagrams. Frames would vanish if XDP redirected them to a port
 * that lacks PORT_TAKES_REDIRECTS. If all its datagrams leave plain, Linux can send them; otherwise
 * a worker relays the finished frames. The choice depends on the port alone, so all of a
 * connection's packets go the same way, and keep their order.
 */
static __always_inline bool is_left_to_linux(const struct port *out)
{
	return !(out->flags & (PORT_TAKES_REDIRECTS | PORT_HAS_PEER | PORT_ATM | PORT_SFL | PORT_MARKING));
}

/* The SFL of the longest prefix that is being measured toward this next hop, or zero. */
static __always_inline u32 mark_for(const struct port *out, u64 next_hop, u32 destination)
{
	u64 best = 0;
#pragma unroll
	for (int index = 0; index < MARKS; index++) {
		const struct mark *mark = &out->marks[index];
		u64 sfl = mark->sfl;
		smp_rmb();
		if (sfl && mark->responder == next_hop && (destination & mark->netmask) == mark->network) {
			u64 ranked = (u64)mark->prefix_length << 32 | sfl;
			best = ranked > best ? ranked : best;
		}
	}
	return best;
}

/* Puts an SFL on top of a finished frame, if it is being measured and fits. Returns it, or zero. */
__noinline u32 mark(struct xdp_md *ctx, u32 length, u32 port, u32 destination)
{
	struct packet packet;
	struct ethhdr *eth = frame_start(ctx, ETH_HLEN);
	if (!eth || !open_packet(&packet, ctx, length))
		return 0;
	const struct port *out = port_by_id(packet.node, port);
	u64 next_hop = mac_at(eth->h_dest);
	u32 sfl = mark_for(out, next_hop, destination);
	if (!sfl || length - ETH_HLEN + SFL_LEN > out->mtu || !advance(&packet, -SFL_LEN))
		return 0;
	if (!(eth = frame_start(ctx, ETH_HLEN + SFL_LEN)))
		return 0;
	set_ethhdr(eth, next_hop, out->mac, ETH_P_MPLS_UC);
	*(u32 *)body(eth) = bpf_htonl(sfl << MPLS_LABEL_SHIFT | SFL_FLAGS);
	return sfl;
}

static __always_inline int redirect(struct packet *packet, u32 port, u32 length)
{
	if (unlikely(bpf_redirect_map(&devices, port, XDP_DROP) != XDP_REDIRECT))
		return discard(packet, DROP_TX_REFUSED);
	struct usage *sent = &packet->statistics->sent[port % PORTS];
	sent->packets++;
	sent->bytes += length;
	return XDP_REDIRECT;
}

/* The rest of `transmit`, for a port that marks its frames, pads them, or needs a worker's help. */
__noinline int transmit_with_care(struct xdp_md *ctx, u32 length, u32 port, u32 destination)
{
	struct packet packet;
	if (!open_packet(&packet, ctx, length))
		return XDP_DROP;
	u32 flags = port_by_id(packet.node, port)->flags;
	u32 sfl = flags & PORT_MARKING ? mark(ctx, length, port, destination) : 0;
	/* A frame that is lost on its way to the worker must not count as sent, so the worker counts. */
	if (!(flags & PORT_TAKES_REDIRECTS))
		return TO_RELAY;
	u32 marked_length = length + (sfl ? SFL_LEN : 0);
	/* The kernel fills the new bytes with zeros. */
	if (flags & PORT_NEEDS_PADDING && marked_length < ETH_ZLEN)
		bpf_xdp_adjust_tail(ctx, ETH_ZLEN - marked_length);
	if (redirect(&packet, port, marked_length) != XDP_REDIRECT)
		return XDP_DROP;
	if (sfl) {
		struct slot *sent = find_sfl(packet.node, KEY_SFL_SENT + port, sfl);
		if (sent)
			count_atomically(&sent->packets, &sent->bytes, length - ETH_HLEN);
		count(&packet, SFL_MARKED);
	}
	return XDP_REDIRECT;
}

/* Sends a finished frame, less any padding beyond `length`. */
static __always_inline int transmit(struct packet *packet, u64 link, u32 length, u32 destination)
{
	u32 port = link_port(link), flags = out_port(packet, link)->flags;
	truncate(packet, length);
	packet->statistics->last_port = port;
	if (unlikely((flags & (PORT_TAKES_REDIRECTS | PORT_MARKING | PORT_NEEDS_PADDING)) != PORT_TAKES_REDIRECTS))
		return transmit_with_care(packet->ctx, length, port, destination);
	return redirect(packet, port, length);
}

/* Sends a datagram without a label. Its TTL must already be the next link's. */
static __always_inline int transmit_plain(struct packet *packet, u64 link, u32 total_length, u32 destination)
{
	const struct port *out = out_port(packet, link);
	struct ethhdr *eth;
	u32 length = ETH_HLEN + total_length;
	if (unlikely(out->flags & PORT_ATM) && total_length + DEFAULT_PREFIX_LEN <= out->mtu) {
		if (!advance(packet, -DEFAULT_PREFIX_LEN) || !(eth = frame_start(packet->ctx, ETH_HLEN + DEFAULT_PREFIX_LEN)))
			return discard(packet, DROP_NO_HEADROOM);
		set_ethhdr(eth, link, out->mac, ETH_P_LABELLED);
		set_default_channel(eth);
		length += DEFAULT_PREFIX_LEN;
	} else if ((eth = frame_start(packet->ctx, ETH_HLEN))) {
		set_ethhdr(eth, link, out->mac, ETH_P_IP);
	}
	return transmit(packet, link, length, destination);
}
