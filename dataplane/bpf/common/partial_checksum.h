/* Completes the checksum that a sender left to its device. xdp/partial_checksum.rs says how. */
#pragma once
#include "packet.h"

enum { IP_IN_IP = 4, IPV6_IN_IP = 41, GRE = 47 };
enum { IP6 = 40, UDP_HEADER = 8, UDP_CHECKSUM = 6, TCP_HEADER = 20, TCP_CHECKSUM = 16 };
enum { BRIDGED = 0x6558, VXLAN_VALID = 0x08, GUE_FIRST_BYTES = 0x20 };
/* The last offset at which an inner datagram is looked for: behind the longest Geneve header. */
enum { LAST_INNER = 320, WINDOW = 48 };
/* The most that older kernels sum in one call, and enough of them for the longest frame. */
enum { PIECE = 512, PIECES = 33 };
/* What is summed in place at a time, and enough of them for an MTU of 1,500. */
enum { BLOCK_WORDS = 8, BLOCKS = 46 };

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

/* Whether the outer datagram is UDP with a right checksum, and so as its sender meant it. */
FUNCTION int is_covered(struct xdp_md *frame, u32 end)
{
	struct { struct ip ip; u16 length, checksum; } outer;
	peek(frame, ETHERNET, &outer, sizeof outer);
	u16 pseudo = pseudo_header((u64)outer.ip.source + outer.ip.destination, UDP, end - ETHERNET - IP);
	return outer.ip.protocol == UDP && outer.checksum && fold(pseudo + sum_bytes(frame, ETHERNET + IP, end)) == 0xFFFF;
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
	if (start != ETHERNET && is_covered(frame, end))
		return 0;
	checksum = ~sum_bytes(frame, transport, end);
	/* To UDP, zero means that there is no checksum. */
	if (!checksum && protocol == UDP)
		checksum = 0xFFFF;
	return store_bytes(frame, field, &checksum, 2) == 0;
}

/* 1 or 0, without a branch: the verifier would follow both ways at each offset. */
INLINE u64 is_equal(u16 a, u16 b)
{
	u64 difference = a ^ b;
	OPAQUE(difference);
	return (difference - 1) >> 63;
}

/* A bit for each even offset of this window at which an IP header has the version and length that fit. */
FUNCTION u64 find_headers(struct xdp_md *frame, u32 window, u32 end)
{
	u16 words[WINDOW / 2 + 4] __attribute__((aligned(8)));
	peek(frame, window, words, sizeof words);
	u64 found = 0;
#pragma unroll
	for (u32 at = 0; at < WINDOW / 2; at++) {
		u16 length = end - window - 2 * at;
		found |= ((is_equal((u8)words[at], NO_OPTIONS) & is_equal(big16(words[at + 1]), length)) |
			  (is_equal(words[at] & 0xF0, 0x60) & is_equal(big16(words[at + 2]), length - IP6))) << at;
	}
	return found;
}

/* For a datagram that starts in this window. */
FUNCTION int complete_within(struct xdp_md *frame, u32 window, u32 end)
{
	u64 found = find_headers(frame, window, end);
	if (!found)
		return 0;
#pragma unroll
	for (u32 at = 0; at < WINDOW / 2; at++) {
		if (found >> at & 1 && complete_at(frame, window + 2 * at, end))
			return 1;
	}
	return 0;
}

INLINE int is_ip_tunnel(u8 protocol)
{
	return protocol == IP_IN_IP || protocol == IPV6_IN_IP || protocol == GRE;
}

/* For what follows a UDP header: VXLAN; Geneve or GRE; IP itself; or GUE. */
INLINE int may_be_tunnel(const struct tunnel *tunnel)
{
	u16 protocol = tunnel->protocol;
	return tunnel->flags & VXLAN_VALID || protocol == big16(BRIDGED) || protocol == big16(IPV4) ||
	       protocol == big16(IPV6) || tunnel->flags == NO_OPTIONS || tunnel->flags >> 4 == 6 ||
	       (tunnel->flags < GUE_FIRST_BYTES && is_ip_tunnel(tunnel->more_flags));
}

/* As written: the compiler's own forms do arithmetic on the frame's end, which the verifier refuses. */
INLINE int is_beyond(const u32 *at, const u32 *end)
{
	OPAQUE(at);
	return at > end;
}

/*
 * The common case, without the copies that `sum_bytes` makes: TCP in no tunnel and in one buffer,
 * whose checksum `may_be_partial` has found partial. False for anything else.
 */
FUNCTION int complete_in_place(struct xdp_md *frame)
{
	struct ethernet *ethernet = head(frame, ETHERNET + IP + TCP_HEADER);
	if (!ethernet)
		return 0;
	struct ip *ip = body(ethernet);
	u32 length = big16(ip->total_length) - IP;
	if (ip->protocol != TCP || is_fragment(ip) || length < TCP_HEADER || length % 4)
		return 0;
	const u32 *word = (const u32 *)((u8 *)ip + IP), *end = (const u32 *)(long)ONCE(frame->data_end);
	u64 sum = 0, left = length / 4;
#pragma unroll BLOCKS
	for (int block = 0; block < BLOCKS; block++, left -= BLOCK_WORDS, word += BLOCK_WORDS) {
		if (left < BLOCK_WORDS || is_beyond(word + BLOCK_WORDS, end))
			break;
		sum = sum + word[0] + word[1] + word[2] + word[3] + word[4] + word[5] + word[6] + word[7];
	}
#pragma unroll
	for (int index = 1; index < BLOCK_WORDS; index++) {
		if (!left || is_beyond(word + 1, end))
			break;
		sum += *word++, left--;
	}
	if (left)
		return 0;
	*(u16 *)((u8 *)ip + IP + TCP_CHECKSUM) = ~fold(sum);
	return 1;
}

/* For a validated datagram. True if a checksum was partial. */
FUNCTION int complete_checksum(struct xdp_md *frame)
{
	if (complete_in_place(frame))
		return 1;
	struct { struct ip ip; u16 length, checksum; struct tunnel tunnel; } outer;
	peek(frame, ETHERNET, &outer, sizeof outer);
	u32 end = ETHERNET + big16(outer.ip.total_length);
	if (is_fragment(&outer.ip))
		return 0;
	if (complete_at(frame, ETHERNET, end))
		return 1;
	if (outer.ip.protocol == UDP ? !may_be_tunnel(&outer.tunnel) : !is_ip_tunnel(outer.ip.protocol))
		return 0;
#pragma unroll
	for (u32 window = ETHERNET + IP; window <= LAST_INNER; window += WINDOW) {
		if (window + IP < end && complete_within(frame, window, end))
			return 1;
	}
	return 0;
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
		return *(const u16 *)(transport + UDP_CHECKSUM) == pseudo ||
		       (length >= UDP_HEADER + IP + UDP_HEADER && may_be_tunnel((const void *)(transport + UDP_HEADER)));
	}
	if (ip->protocol != TCP)
		return is_ip_tunnel(ip->protocol);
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
