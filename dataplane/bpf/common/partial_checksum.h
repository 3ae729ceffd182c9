/*
 * Recognises a datagram whose sender may have left a checksum for its device to finish.
 * af_xdp/partial_checksum.rs explains the signs, and has the same tests in Rust.
 */
#pragma once
#include "headers.h"

enum { IPV6_HLEN = 40, UDP_CHECK_OFFSET = 6, TCP_CHECK_OFFSET = 16 };

/* The first bytes after a UDP header, which tell a tunnel from other traffic. */
union tunnelhdr {
	u8 bytes[8];
	__be16 words[4];
};

/* The sum of a pseudo-header, which is what a partial TCP or UDP checksum holds. */
static __always_inline u16 pseudo_header(u64 addresses, u8 protocol, u16 length)
{
	return csum_fold(addresses + bpf_htons(protocol) + bpf_htons(length));
}

static __always_inline bool is_ip_tunnel(u8 protocol)
{
	return protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6 || protocol == IPPROTO_GRE;
}

/*
 * Whether a UDP payload of `length` bytes starts like a tunnel. Each test fixes at least 16 bits,
 * so that encrypted traffic is hardly ever searched for an inner datagram. Each also starts with its
 * rarest condition, since random payloads would make the CPU mispredict any other branch.
 */
static __always_inline bool may_be_tunnel(const union tunnelhdr *tunnel, u32 length)
{
	u64 header = *(const u64 *)tunnel;
	u16 second_word = bpf_ntohs(tunnel->words[1]);
	if (unlikely(second_word == ETH_P_TEB || second_word == ETH_P_IP || second_word == ETH_P_IPV6))
		return true; /* Geneve, or GRE in UDP */
	if (unlikely((header & 0xFF0000000000B778) == 0x08))
		return true; /* VXLAN, with or without GBP or GPE */
	if (unlikely((header & 0xFEFF00E0) == 0) && is_ip_tunnel(tunnel->bytes[1]))
		return true; /* GUE */
	if (unlikely(second_word == length) && tunnel->bytes[0] == NO_OPTIONS)
		return true;
	return unlikely(bpf_ntohs(tunnel->words[2]) == length - IPV6_HLEN) && tunnel->bytes[0] >> 4 == 6;
}

/* A quick look at a plain datagram without options. If it says no, no checksum is partial. */
static __always_inline bool may_be_partial(struct xdp_md *ctx)
{
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN + IP_HLEN + UDP_HLEN);
	if (!eth)
		return false;
	const struct iphdr *ip = body(eth);
	u32 length = bpf_ntohs(ip->tot_len) - IP_HLEN;
	u16 pseudo = pseudo_header((u64)ip->saddr + ip->daddr, ip->protocol, length);
	if (ip->protocol == IPPROTO_UDP) {
		if (*(const u16 *)(transport(ip) + UDP_CHECK_OFFSET) == pseudo)
			return true;
		if (length < UDP_HLEN + IP_HLEN + UDP_HLEN)
			return false;
		eth = frame_start(ctx, ETH_HLEN + IP_HLEN + UDP_HLEN + sizeof(union tunnelhdr));
		return !eth || may_be_tunnel((const void *)(transport(body(eth)) + UDP_HLEN), length - UDP_HLEN);
	}
	if (ip->protocol != IPPROTO_TCP)
		return is_ip_tunnel(ip->protocol);
	eth = frame_start(ctx, ETH_HLEN + IP_HLEN + TCP_HLEN);
	return eth && *(const u16 *)(transport(body(eth)) + TCP_CHECK_OFFSET) == pseudo;
}
