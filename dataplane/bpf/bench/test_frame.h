/* Tells the benchmark's traffic from whatever else a link carries. */
#pragma once
#include "layout.h"
#include "wire.h"

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

enum test_frame { OTHER_FRAME, PLAIN_TEST_FRAME, LABELLED_TEST_FRAME };

/* The first byte of an IPv4 header without options. */
enum { IP_VERSION_AND_LENGTH = 0x45 };

static __always_inline int has_ipv4_framing(const struct iphdr *ip)
{
	return ip->protocol == FRAMING_IPV4_PROTOCOL && ip->ttl == FRAMING_IPV4_TTL &&
	       *(const u8 *)ip == IP_VERSION_AND_LENGTH && *(const u8 *)&ip->saddr >= FRAMING_IPV4_SOURCE_PREFIX;
}

/*
 * A label stands for its flow's ports, so any labelled frame counts as test traffic, in either
 * framing. The exception is the default channel, which carries the nodes' own messages.
 */
static __always_inline enum test_frame classify_label(const void *label)
{
	return (bpf_ntohl(*(const u32 *)label) & LABEL_MASK) == DEFAULT_CHANNEL ? OTHER_FRAME : LABELLED_TEST_FRAME;
}

static __always_inline enum test_frame classify(struct xdp_md *ctx)
{
	const struct ethhdr *ethernet = frame_start(ctx, ETH_HLEN + sizeof(struct iphdr) + sizeof(struct udphdr));
	if (!ethernet)
		return OTHER_FRAME;
	const u8 *body = (const u8 *)(ethernet + 1);
	if (ethernet->h_proto == bpf_htons(ETH_P_LABELLED))
		return classify_label(body + LABEL_OFFSET_88B5);
	if (ethernet->h_proto != bpf_htons(ETH_P_IP))
		return OTHER_FRAME;

	const struct iphdr *ip = (const void *)body;
	if (ip->protocol != IPPROTO_UDP)
		return has_ipv4_framing(ip) ? classify_label(body + LABEL_OFFSET_IPV4) : OTHER_FRAME;
	const struct udphdr *udp = (const void *)(ip + 1);
	return (u16)(bpf_ntohs(udp->dest) - FIRST_TEST_PORT) < TEST_PORT_COUNT ? PLAIN_TEST_FRAME : OTHER_FRAME;
}
