/* Completes the checksum that a sender left to its device, as af_xdp/partial_checksum.rs does. */
#pragma once
#include "packet.h"

enum { GRE_HAS_CHECKSUM = 0x80, GRE_CHECK_OFFSET = 4 };
/* An inner datagram is looked for up to the end of the longest Geneve header, in windows of bytes. */
enum { LAST_INNER = 320, WINDOW = 48 };
/* The number of pieces in the longest frame. */
enum { PIECES = 33 };
/* The words that are summed in place at a time, and enough such blocks for an MTU of 1,500. */
enum { BLOCK_WORDS = 8, BLOCKS = 46 };

/* A header of either version of IP. */
union any_iphdr {
	struct iphdr v4;
	struct {
		u32 version_class_label;
		__be16 payload_len;
		u8 nexthdr, hop_limit;
		u32 addresses[8];
	} v6;
};

/* The outermost datagram's headers, if it is UDP. */
struct outer_headers {
	struct iphdr ip;
	struct udphdr udp;
} __attribute__((aligned(8)));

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
	return csum_fold(sum);
}

/* Whether the outer datagram is UDP with a right checksum. All within it is then as it was meant. */
__noinline int is_covered(struct xdp_md *ctx, u32 end)
{
	struct outer_headers outer;
	load_padded(ctx, ETH_HLEN, &outer, sizeof outer);
	u16 pseudo = pseudo_header((u64)outer.ip.saddr + outer.ip.daddr, IPPROTO_UDP, end - ETH_HLEN - IP_HLEN);
	return outer.ip.protocol == IPPROTO_UDP && outer.udp.check &&
	       csum_fold(pseudo + sum_bytes(ctx, ETH_HLEN + IP_HLEN, end)) == 0xFFFF;
}

/* Completes the datagram that fills the frame from `start` to `end`. False if it is not partial. */
__noinline int complete_at(struct xdp_md *ctx, u32 start, u32 end)
{
	union any_iphdr ip;
	load_padded(ctx, start, &ip, sizeof ip);
	u32 segment, protocol;
	u64 addresses = 0;
	if (version_ihl(&ip.v4) == NO_OPTIONS && !is_fragment(&ip.v4) && start + bpf_ntohs(ip.v4.tot_len) == end) {
		segment = start + IP_HLEN, protocol = ip.v4.protocol;
		addresses = (u64)ip.v4.saddr + ip.v4.daddr;
	} else if (ip.v4.version == 6 && start + IPV6_HLEN + bpf_ntohs(ip.v6.payload_len) == end) {
		segment = start + IPV6_HLEN, protocol = ip.v6.nexthdr;
		for (int word = 0; word < 8; word++)
			addresses += ip.v6.addresses[word];
	} else {
		return false;
	}
	u32 field = segment + (protocol == IPPROTO_TCP ? TCP_CHECK_OFFSET : UDP_CHECK_OFFSET);
	u16 partial = pseudo_header(addresses, protocol, end - segment);
	u64 checksum = 0, gre_flags = 0;
	if (protocol == IPPROTO_GRE) {
		/* GRE has no pseudo-header, so its partial checksum is zero. */
		field = segment + GRE_CHECK_OFFSET, partial = 0;
		if (bpf_xdp_load_bytes(ctx, segment, &gre_flags, 1) || !(gre_flags & GRE_HAS_CHECKSUM))
			return false;
	} else if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP) {
		return false;
	}
	if (field + 2 > end || bpf_xdp_load_bytes(ctx, field, &checksum, 2) || checksum != partial)
		return false;
	if (start != ETH_HLEN && is_covered(ctx, end))
		return false;
	checksum = (u16)~sum_bytes(ctx, segment, end);
	/* To UDP, zero means that there is no checksum. */
	if (!checksum && protocol == IPPROTO_UDP)
		checksum = 0xFFFF;
	return bpf_xdp_store_bytes(ctx, field, &checksum, 2) == 0;
}

/* Returns 1 or 0 without a branch, because the verifier would follow both ways at each offset. */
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
		found |= ((is_equal((u8)words[at], NO_OPTIONS) & is_equal(bpf_ntohs(words[at + 1]), length)) |
			  (is_equal(words[at] & 0xF0, 0x60) & is_equal(bpf_ntohs(words[at + 2]), length - IPV6_HLEN))) << at;
	}
	return found;
}

/* Completes an inner datagram that starts in this window. False if there is none that is partial. */
static __always_inline bool complete_within(struct xdp_md *ctx, u32 window, u32 end)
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

/* The barrier keeps the compiler from moving the offset to the frame's end, which the verifier refuses. */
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
	struct ethhdr *eth = frame_start(ctx, ETH_HLEN + IP_HLEN + TCP_HLEN);
	if (!eth)
		return 0;
	struct iphdr *ip = body(eth);
	u32 length = bpf_ntohs(ip->tot_len) - IP_HLEN;
	if (ip->protocol != IPPROTO_TCP || is_fragment(ip) || length < TCP_HLEN || length % 4)
		return 0;
	const u32 *word = (const u32 *)transport(ip), *end = (const u32 *)(long)READ_ONCE(ctx->data_end);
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
	*(u16 *)(transport(ip) + TCP_CHECK_OFFSET) = ~csum_fold(sum);
	return 1;
}

/* The outer datagram's Total Length is below these bits in the result of `examine`. */
enum { IS_WHOLE = 1 << 16, IS_GRE = 1 << 17, MAY_BE_TUNNEL = 1 << 18 };

/*
 * Reads the outer headers for `complete_checksum`, whose own stack frame must stay small. Linux 6.1
 * rounds each frame up to 32 bytes, and the deepest calls below use all 512 that it allows:
 * "combined stack size of 6 calls is 544. Too large".
 */
__noinline u32 examine(struct xdp_md *ctx)
{
	struct iphdr ip __attribute__((aligned(8)));
	union tunnelhdr tunnel __attribute__((aligned(8)));
	load_padded(ctx, ETH_HLEN, &ip, sizeof ip);
	load_padded(ctx, ETH_HLEN + IP_HLEN + UDP_HLEN, &tunnel, sizeof tunnel);
	u32 length = bpf_ntohs(ip.tot_len);
	bool is_tunnel = ip.protocol == IPPROTO_UDP ? may_be_tunnel(&tunnel, length - IP_HLEN - UDP_HLEN) : is_ip_tunnel(ip.protocol);
	return length | (is_fragment(&ip) ? 0 : IS_WHOLE) | (ip.protocol == IPPROTO_GRE ? IS_GRE : 0) |
	       (is_tunnel ? MAY_BE_TUNNEL : 0);
}

/* For a validated datagram. Returns whether a checksum was partial. */
__noinline int complete_checksum(struct xdp_md *ctx)
{
	if (complete_in_place(ctx))
		return true;
	u32 outer = examine(ctx), end = ETH_HLEN + (u16)outer;
	if (!(outer & IS_WHOLE))
		return false;
	/* GRE's own checksum comes last, since it is complete, even if zero, while an inner one is not. */
	if (!(outer & IS_GRE) && complete_at(ctx, ETH_HLEN, end))
		return true;
	if (!(outer & MAY_BE_TUNNEL))
		return false;
#pragma unroll
	for (u32 window = ETH_HLEN + IP_HLEN; window <= LAST_INNER; window += WINDOW) {
		if (window + IP_HLEN < end && complete_within(ctx, window, end))
			return true;
	}
	return outer & IS_GRE && complete_at(ctx, ETH_HLEN, end);
}

/* Only for a frame that Linux will not see, since Linux would complete the checksum once more. */
static __always_inline void complete_partial_checksum(struct packet *packet)
{
	if (packet->port->flags & PORT_PARTIAL_CHECKSUMS && unlikely(may_be_partial(packet->ctx)) &&
	    complete_checksum(packet->ctx))
		count(packet, CHECKSUMS_COMPLETED);
}
