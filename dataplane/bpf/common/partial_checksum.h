/* Completes the checksum that a sender left to its device. xdp/partial_checksum.rs says how. */
#pragma once
#include "../offload/packet.h"

enum { IP_IN_IP = 4, IPV6_IN_IP = 41, GRE = 47 };
enum { IP6 = 40, UDP_HEADER = 8, UDP_CHECKSUM = 6, TCP_HEADER = 20, TCP_CHECKSUM = 16 };
enum { BRIDGED = 0x6558, VXLAN_VALID = 0x08, GUE_FIRST_BYTES = 0x20 };
/* The last offset at which an inner datagram is looked for: behind the longest Geneve header. */
enum { LAST_INNER = 320, WINDOW = 48 };
/* The most that older kernels sum in one call, and enough of them for the longest frame. */
enum { PIECES = 33 };
/* What is summed in place at a time, and enough of them for an MTU of 1,500. */
enum { BLOCK_WORDS = 8, BLOCKS = 46 };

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

static __always_inline u16 pseudo_header(u64 addresses, u8 protocol, u16 length)
{
	return fold(addresses + bpf_htons(protocol) + bpf_htons(length));
}

/* The one's complement sum of the frame's bytes from `start` to `end`. */
__noinline u32 sum_bytes(struct xdp_md *ctx, u32 start, u32 end)
{
	struct piece *piece = array_lookup(&pieces, 0);
	/* The kernel sums whole words, so the odd bytes at the end are padded with zeros. */
	u32 last = 0;
	s64 odd = (end - start) % 4;
	if (IS_SIZE(odd, sizeof last))
		bpf_xdp_load_bytes(ctx, end -= odd, &last, odd);
	u32 sum = last;
	for (u32 round = 0; piece && round < PIECES; round++, start += PIECE) {
		s64 size = (s64)end - start < PIECE ? (s64)end - start : PIECE;
		if (!IS_SIZE(size, PIECE))
			break;
		bpf_xdp_load_bytes(ctx, start, piece, size);
		sum = bpf_csum_diff(0, 0, piece->words, size, sum);
	}
	return fold(sum);
}

/* Whether the outer datagram is UDP with a right checksum, and so as its sender meant it. */
__noinline int is_covered(struct xdp_md *ctx, u32 end)
{
	struct { struct ip ip; u16 length, checksum; } outer;
	load_padded(ctx, ETHERNET, &outer, sizeof outer);
	u16 pseudo = pseudo_header((u64)outer.ip.source + outer.ip.destination, UDP, end - ETHERNET - IP);
	return outer.ip.protocol == UDP && outer.checksum && fold(pseudo + sum_bytes(ctx, ETHERNET + IP, end)) == 0xFFFF;
}

/* For the datagram from `start` to `end`. False if it has no partial checksum. */
__noinline int complete_at(struct xdp_md *ctx, u32 start, u32 end)
{
	union any_ip ip;
	load_padded(ctx, start, &ip, sizeof ip);
	u32 transport, protocol;
	u64 addresses = 0;
	if (ip.v4.version_ihl == NO_OPTIONS && !is_fragment(&ip.v4) && start + bpf_htons(ip.v4.total_length) == end) {
		transport = start + IP, protocol = ip.v4.protocol;
		addresses = (u64)ip.v4.source + ip.v4.destination;
	} else if (ip.v4.version_ihl >> 4 == 6 && start + IP6 + bpf_htons(ip.v6.payload_length) == end) {
		transport = start + IP6, protocol = ip.v6.next_header;
		for (int word = 0; word < 8; word++)
			addresses += ip.v6.addresses[word];
	} else {
		return 0;
	}
	u32 field = transport + (protocol == TCP ? TCP_CHECKSUM : UDP_CHECKSUM);
	u16 checksum = 0;
	if ((protocol != TCP && protocol != UDP) || field + 2 > end || bpf_xdp_load_bytes(ctx, field, &checksum, 2) ||
	    checksum != pseudo_header(addresses, protocol, end - transport))
		return 0;
	if (start != ETHERNET && is_covered(ctx, end))
		return 0;
	checksum = ~sum_bytes(ctx, transport, end);
	/* To UDP, zero means that there is no checksum. */
	if (!checksum && protocol == UDP)
		checksum = 0xFFFF;
	return bpf_xdp_store_bytes(ctx, field, &checksum, 2) == 0;
}

/* 1 or 0, without a branch: the verifier would follow both ways at each offset. */
static __always_inline u64 is_equal(u16 a, u16 b)
{
	u64 difference = a ^ b;
	barrier_var(difference);
	return (difference - 1) >> 63;
}

/* A bit for each even offset of this window at which an IP header has the version and length that fit. */
__noinline u64 find_headers(struct xdp_md *ctx, u32 window, u32 end)
{
	u16 words[WINDOW / 2 + 4] __attribute__((aligned(8)));
	load_padded(ctx, window, words, sizeof words);
	u64 found = 0;
#pragma unroll
	for (u32 at = 0; at < WINDOW / 2; at++) {
		u16 length = end - window - 2 * at;
		found |= ((is_equal((u8)words[at], NO_OPTIONS) & is_equal(bpf_htons(words[at + 1]), length)) |
			  (is_equal(words[at] & 0xF0, 0x60) & is_equal(bpf_htons(words[at + 2]), length - IP6))) << at;
	}
	return found;
}

/* For a datagram that starts in this window. */
__noinline int complete_within(struct xdp_md *ctx, u32 window, u32 end)
{
	u64 found = find_headers(ctx, window, end);
	if (!found)
		return 0;
#pragma unroll
	for (u32 at = 0; at < WINDOW / 2; at++) {
		if (found >> at & 1 && complete_at(ctx, window + 2 * at, end))
			return 1;
	}
	return 0;
}

static __always_inline int is_ip_tunnel(u8 protocol)
{
	return protocol == IP_IN_IP || protocol == IPV6_IN_IP || protocol == GRE;
}

/* For what follows a UDP header: VXLAN; Geneve or GRE; IP itself; or GUE. */
static __always_inline int may_be_tunnel(const struct tunnel *tunnel)
{
	u16 protocol = tunnel->protocol;
	return tunnel->flags & VXLAN_VALID || protocol == bpf_htons(BRIDGED) || protocol == bpf_htons(IPV4) ||
	       protocol == bpf_htons(IPV6) || tunnel->flags == NO_OPTIONS || tunnel->flags >> 4 == 6 ||
	       (tunnel->flags < GUE_FIRST_BYTES && is_ip_tunnel(tunnel->more_flags));
}

/* As written: the compiler's own forms do arithmetic on the frame's end, which the verifier refuses. */
static __always_inline int is_beyond(const u32 *at, const u32 *end)
{
	barrier_var(at);
	return at > end;
}

/*
 * The common case, without the copies that `sum_bytes` makes: TCP in no tunnel and in one buffer,
 * whose checksum `may_be_partial` has found partial. False for anything else.
 */
__noinline int complete_in_place(struct xdp_md *ctx)
{
	struct ethernet *ethernet = frame_start(ctx, ETHERNET + IP + TCP_HEADER);
	if (!ethernet)
		return 0;
	struct ip *ip = body(ethernet);
	u32 length = bpf_htons(ip->total_length) - IP;
	if (ip->protocol != TCP || is_fragment(ip) || length < TCP_HEADER || length % 4)
		return 0;
	const u32 *word = (const u32 *)((u8 *)ip + IP), *end = (const u32 *)(long)READ_ONCE(ctx->data_end);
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
__noinline int complete_checksum(struct xdp_md *ctx)
{
	if (complete_in_place(ctx))
		return 1;
	struct { struct ip ip; u16 length, checksum; struct tunnel tunnel; } outer;
	load_padded(ctx, ETHERNET, &outer, sizeof outer);
	u32 end = ETHERNET + bpf_htons(outer.ip.total_length);
	if (is_fragment(&outer.ip))
		return 0;
	if (complete_at(ctx, ETHERNET, end))
		return 1;
	if (outer.ip.protocol == UDP ? !may_be_tunnel(&outer.tunnel) : !is_ip_tunnel(outer.ip.protocol))
		return 0;
#pragma unroll
	for (u32 window = ETHERNET + IP; window <= LAST_INNER; window += WINDOW) {
		if (window + IP < end && complete_within(ctx, window, end))
			return 1;
	}
	return 0;
}

/* A quick look, which spares nearly all complete datagrams the functions above. */
static __always_inline int may_be_partial(struct xdp_md *ctx)
{
	const struct ethernet *ethernet = frame_start(ctx, ETHERNET + IP + UDP_HEADER + sizeof(struct tunnel));
	if (!ethernet)
		return 1;
	const struct ip *ip = body(ethernet);
	const u8 *transport = (const u8 *)ip + IP;
	u32 length = bpf_htons(ip->total_length) - IP;
	u16 pseudo = pseudo_header((u64)ip->source + ip->destination, ip->protocol, length);
	if (ip->protocol == UDP) {
		return *(const u16 *)(transport + UDP_CHECKSUM) == pseudo ||
		       (length >= UDP_HEADER + IP + UDP_HEADER && may_be_tunnel((const void *)(transport + UDP_HEADER)));
	}
	if (ip->protocol != TCP)
		return is_ip_tunnel(ip->protocol);
	ethernet = frame_start(ctx, ETHERNET + IP + TCP_CHECKSUM + 2);
	return ethernet && *(const u16 *)((u8 *)body(ethernet) + IP + TCP_CHECKSUM) == pseudo;
}

/* Only for a frame that Linux will not see: Linux would complete the checksum once more. */
static __always_inline void complete_partial_checksum(struct packet *packet)
{
	if (packet->port->flags & PORT_PARTIAL_CHECKSUMS && unlikely(may_be_partial(packet->ctx)) &&
	    complete_checksum(packet->ctx))
		count(packet, CHECKSUMS_COMPLETED);
}
