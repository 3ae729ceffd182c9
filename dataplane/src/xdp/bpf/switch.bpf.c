/*
 * The XDP program of one port. Transit IPv4 and labelled frames go to the workers, and all else
 * to Linux. With offload, it swaps the labels of cut-through flows itself.
 *
 * program.rs and offload.rs write the maps, and repeat their layout.
 */
#include "kernel.h"

enum { ETHERNET = 14, LABEL = 4, LLC_SNAP = 8, IP = 20 };
enum { IPV4 = 0x0800, LABELLED = 0x88B5, MPLS = 0x8847 };
enum { TCP = 6, UDP = 17, IFMP = 101, FANP = 110, SCTP = 132 };
enum { DEFAULT_CHANNEL = 15, GAL = 13, BOTTOM_OF_STACK = 0x100 };
enum { PORTS = 32, QUEUES = 256, KNOWN_BITS = 4096 };

enum { ACTIVE = 1, SFL = 2, VETH = 4 };

struct port {
	u64 flags, mac, peer, max_length, slot_mask, now, unused[2];
	/* A bit for each hash of an address in `addresses`, which spares most packets the lookup. */
	u64 known[KNOWN_BITS / 64];
	/* How frames leave by each port. An ifindex of 0: not from here. */
	struct { u64 macs, more_macs_and_ifindex; } egress[PORTS];
	/* By the queue that they came from, which only one CPU serves at a time, and their way out. */
	struct { u64 packets, bytes; } swapped[QUEUES][PORTS];
};

/* A rule is one word, so that the control thread replaces it all at once. */
union rule {
	u64 bits;
	struct { u64 out_label : 28, in_vpi : 12, port : 5, type2 : 1, whole_pair : 1, joined : 1, bound : 1, mtu : 15; };
};

struct swap {
	u64 rule, packets, bytes, used_at;
};

enum { LOCAL = 1, GROUP = 2 };

MAP(settings, MAP_ARRAY, struct port, 1, F_MMAPABLE);
MAP(swaps, MAP_ARRAY, struct swap, 1, F_MMAPABLE);
MAP(addresses, MAP_HASH, u32, 65536, F_NO_PREALLOC);
MAP(sockets, MAP_XSK, u32, QUEUES, 0);

INLINE u64 mac_at(const u8 *at)
{
	return *(const u32 *)at | (u64) * (const u16 *)(at + 4) << 32;
}

INLINE int is_control(u8 protocol)
{
	return protocol == IFMP || protocol == FANP;
}

INLINE int to_worker(struct xdp_md *frame)
{
	return redirect_map(&sockets, frame->rx_queue_index, XDP_PASS);
}

INLINE int datagram(struct xdp_md *frame, const u8 *data, const u8 *end, const struct port *port)
{
	const u8 *ip = data + ETHERNET;
	if (ip + IP > end || ip[0] != 0x45 || is_control(ip[9]))
		return XDP_PASS;
	/* veth leaves SCTP's CRC to a device that never comes; Linux knows to fill it in. */
	if (ip[9] == SCTP && port->flags & VETH)
		return XDP_PASS;
	u32 destination = *(const u32 *)(ip + 16);
	u32 bit = destination * 0x9E3779B1u >> 20;
	const u32 *known = port->known[bit / 64] >> bit % 64 & 1 ? map_lookup(&addresses, &destination) : 0;
	if (known ? *known == LOCAL : data[0] & 1)
		return XDP_PASS;
	return to_worker(frame);
}

/* Whatever is not a plain swap goes to a worker, which holds the same bindings. */
INLINE int labelled(struct xdp_md *frame, u8 *data, const u8 *end, u32 length, struct port *port)
{
	const u8 *payload = data + ETHERNET + LABEL;
	u32 label = big32(*(u32 *)(data + ETHERNET)) & 0x0FFFFFFF;
	if (label == DEFAULT_CHANNEL)
		return payload + LLC_SNAP + IP <= end && is_control(payload[LLC_SNAP + 9]) ? XDP_PASS : to_worker(frame);

	u32 slot = label & port->slot_mask;
	struct swap *swap = map_lookup(&swaps, &slot);
	if (!swap || payload + 8 > end)
		return to_worker(frame);
	union rule rule = { ONCE(swap->rule) };
	if (!rule.joined || rule.in_vpi != label >> 16 || mac_at(data + 6) != ONCE(port->peer))
		return to_worker(frame);

	u32 total_length = big16(*(const u16 *)payload), least = IP + 4, saved = 16;
	if (rule.type2) {
		if (payload + 12 > end)
			return to_worker(frame);
		u8 protocol = payload[9];
		int fragment = big16(*(const u16 *)(payload + 6)) & 0x3FFF;
		if (is_control(protocol) || ((protocol == TCP || protocol == UDP) && !fragment && !rule.whole_pair))
			return to_worker(frame);
		total_length = big16(*(const u16 *)(payload + 2)), least = IP, saved = 8;
	}
	u64 macs = ONCE(port->egress[rule.port].macs), more = ONCE(port->egress[rule.port].more_macs_and_ifindex);
	if (!(more >> 32) || total_length < least || total_length > rule.mtu ||
	    length + saved < ETHERNET + LABEL + total_length)
		return to_worker(frame);

	*(u64 *)data = macs;
	*(u32 *)(data + 8) = more;
	*(u32 *)(data + ETHERNET) = big32(rule.out_label);
	/* A flow arrives on one queue, so its own counts need no atomic addition either. */
	swap->packets++;
	swap->bytes += total_length;
	swap->used_at = port->now;
	u32 queue = frame->rx_queue_index % QUEUES;
	port->swapped[queue][rule.port].packets++;
	port->swapped[queue][rule.port].bytes += length;
	return redirect(more >> 32, 0);
}

SEC("xdp.frags") int cutthru(struct xdp_md *frame)
{
	u8 *data = (u8 *)(long)frame->data, *end = (u8 *)(long)frame->data_end;
	u32 only = 0, length = frame_length(frame);
	struct port *port = map_lookup(&settings, &only);
	if (!port || data + ETHERNET + LABEL > end)
		return XDP_PASS;
	u64 flags = ONCE(port->flags);
	/* In generic mode a frame may be many segments long, and only Linux can cut it up. */
	if (!(flags & ACTIVE) || length > port->max_length || !(data[0] & 1 || mac_at(data) == port->mac))
		return XDP_PASS;

	u32 entry = big32(*(u32 *)(data + ETHERNET));
	switch (big16(*(u16 *)(data + 12))) {
	case LABELLED:
		return labelled(frame, data, end, length, port);
	case IPV4:
		return datagram(frame, data, end, port);
	case MPLS:
		return flags & SFL && entry & BOTTOM_OF_STACK && entry >> 12 != GAL ? to_worker(frame) : XDP_PASS;
	default:
		return XDP_PASS;
	}
}
