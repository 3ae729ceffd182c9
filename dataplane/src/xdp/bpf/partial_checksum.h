/* Completes the checksum that a sender left to its device. xdp/partial_checksum.rs says how. */
#pragma once
#include "packet.h"

enum { IP_IN_IP = 4, IPV6_IN_IP = 41, GRE = 47 };
enum { IP6 = 40, UDP_HEADER = 8, TUNNEL_HEADER = 8, UDP_CHECKSUM = 6, TCP_CHECKSUM = 16 };
enum { BRIDGED = 0x6558, VXLAN_VALID = 0x08, GRE_CHECKSUM = 0x80, GRE_KEY = 0x20, GRE_SEQUENCE = 0x10 };
/* The most that older kernels sum in one call, and enough of them for the longest frame. */
enum { PIECE = 512, PIECES = 33 };

struct piece {
	u32 words[PIECE / 4];
};

MAP(pieces, MAP_PER_CPU, struct piece, 1, 0);

/* A header of either version of IP. */
union any_ip {
	struct ip v4;
	struct {
		u32 first;
		u16 payload_length;
		u8 next_header, hop_limit;
		u32 addresses[8];
	} v6;
};

/* The start of a tunnel's header. */
struct tunnel {
	u8 flags, more_flags;
	u16 protocol;
};

INLINE u16 pseudo_header(u64 addresses, u8 protocol, u16 length)
{
	return fold(addresses + big16(protocol) + big16(length));
}

/* The one's complement sum of the frame's bytes from `start` to `end`. */
FUNCTION u32 sum_bytes(struct xdp_md *frame, u32 start, u32 end)
{
	struct piece *piece = element(&pieces, 0);
	/* The kernel sums whole words, so the odd bytes at the end are padded with zeros. */
	u32 last = 0;
	s64 odd = (end - start) % 4;
	if (IS_SIZE(odd, sizeof last))
		load_bytes(frame, end -= odd, &last, odd);
	u32 sum = last;
	for (u32 round = 0; piece && round < PIECES; round++, start += PIECE) {
		s64 size = (s64)end - start < PIECE ? (s64)end - start : PIECE;
		if (!IS_SIZE(size, PIECE))
			break;
		load_bytes(frame, start, piece, size);
		sum = checksum_diff(0, 0, piece, size, sum);
	}
	return fold(sum);
}

/* For the datagram from `start` to `end`. False if it has no partial checksum. */
FUNCTION int complete_at(struct xdp_md *frame, u32 start, u32 end)
{
	union any_ip ip;
	peek(frame, start, &ip, sizeof ip);
	u32 transport, protocol;
	u64 addresses = 0;
	if (ip.v4.version_ihl == NO_OPTIONS && !is_fragment(&ip.v4) && start + big16(ip.v4.total_length) == end) {
		transport = start + IP, protocol = ip.v4.protocol;
		addresses = (u64)ip.v4.source + ip.v4.destination;
	} else if (ip.v4.version_ihl >> 4 == 6 && start + IP6 + big16(ip.v6.payload_length) == end) {
		transport = start + IP6, protocol = ip.v6.next_header;
		for (int word = 0; word < 8; word++)
			addresses += ip.v6.addresses[word];
	} else {
		return 0;
	}
	u32 field = transport + (protocol == TCP ? TCP_CHECKSUM : UDP_CHECKSUM);
	u16 checksum = 0;
	if ((protocol != TCP && protocol != UDP) || field + 2 > end || load_bytes(frame, field, &checksum, 2) ||
	    checksum != pseudo_header(addresses, protocol, end - transport))
		return 0;
	checksum = ~sum_bytes(frame, transport, end);
	/* To UDP, zero means that there is no checksum. */
	if (!checksum && protocol == UDP)
		checksum = 0xFFFF;
	return store_bytes(frame, field, &checksum, 2) == 0;
}

/* Where the datagram inside a tunnel starts, or zero. */
FUNCTION u32 find_inner(struct xdp_md *frame, u32 protocol)
{
	u32 start = ETHERNET + IP + (protocol == UDP ? UDP_HEADER : 0);
	struct tunnel tunnel;
	peek(frame, start, &tunnel, sizeof tunnel);
	u32 link = tunnel.protocol == big16(BRIDGED) ? ETHERNET : 0;
	if (protocol == IP_IN_IP || protocol == IPV6_IN_IP)
		return start;
	if (protocol == GRE) {
		u32 options = !!(tunnel.flags & GRE_CHECKSUM) + !!(tunnel.flags & GRE_KEY) + !!(tunnel.flags & GRE_SEQUENCE);
		return start + sizeof tunnel + 4 * options + link;
	}
	if (protocol == UDP && link)
		return start + TUNNEL_HEADER + 4 * (tunnel.flags & 0x3F) + link;
	return protocol == UDP && tunnel.flags & VXLAN_VALID ? start + TUNNEL_HEADER + ETHERNET : 0;
}

/* For a validated datagram. True if a checksum was partial. */
FUNCTION int complete_checksum(struct xdp_md *frame)
{
	struct { struct ip ip; u16 length, checksum; } outer;
	peek(frame, ETHERNET, &outer, sizeof outer);
	u32 total_length = big16(outer.ip.total_length), end = ETHERNET + total_length;
	if (is_fragment(&outer.ip))
		return 0;
	if (complete_at(frame, ETHERNET, end))
		return 1;
	u32 inner = find_inner(frame, outer.ip.protocol);
	if (!inner || inner + IP > end)
		return 0;
	/* Whatever a right checksum covers is as its sender meant it. */
	u16 pseudo = pseudo_header((u64)outer.ip.source + outer.ip.destination, UDP, total_length - IP);
	if (outer.ip.protocol == UDP && outer.checksum && fold(pseudo + sum_bytes(frame, ETHERNET + IP, end)) == 0xFFFF)
		return 0;
	return complete_at(frame, inner, end);
}

/* A quick look, which spares nearly all complete datagrams the functions above. */
INLINE int may_be_partial(struct xdp_md *frame)
{
	const struct ethernet *ethernet = head(frame, ETHERNET + IP + UDP_HEADER + sizeof(struct tunnel));
	if (!ethernet)
		return 1;
	const struct ip *ip = body(ethernet);
	const u8 *transport = (const u8 *)ip + IP;
	u32 length = big16(ip->total_length) - IP;
	u16 pseudo = pseudo_header((u64)ip->source + ip->destination, ip->protocol, length);
	if (ip->protocol == UDP) {
		const struct tunnel *tunnel = (const void *)(transport + UDP_HEADER);
		return *(const u16 *)(transport + UDP_CHECKSUM) == pseudo ||
		       (length >= UDP_HEADER + TUNNEL_HEADER + ETHERNET + IP &&
			(tunnel->flags & VXLAN_VALID || tunnel->protocol == big16(BRIDGED)));
	}
	if (ip->protocol != TCP)
		return ip->protocol == IP_IN_IP || ip->protocol == IPV6_IN_IP || ip->protocol == GRE;
	ethernet = head(frame, ETHERNET + IP + TCP_CHECKSUM + 2);
	return ethernet && *(const u16 *)((u8 *)body(ethernet) + IP + TCP_CHECKSUM) == pseudo;
}

/* Only for a frame that Linux will not see: Linux would complete the checksum once more. */
INLINE void complete_partial_checksum(struct packet *packet)
{
	if (packet->port->flags & PORT_PARTIAL_CHECKSUMS && UNLIKELY(may_be_partial(packet->frame)) &&
	    complete_checksum(packet->frame))
		count(packet, CHECKSUMS_COMPLETED);
}
