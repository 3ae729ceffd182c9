/* What kind of frame arrived, and the wrappings that leave its flow as it is, as engine/ingress.rs. */
#pragma once
#include "route.h"
#include "switch.h"

/* Takes off the `bytes` after the Ethernet header, and gives it the inner EtherType. */
static __always_inline bool strip(struct packet *packet, struct ethhdr *eth, u32 bytes, u16 inner_type)
{
	u64 destination = mac_at(eth->h_dest), source = mac_at(eth->h_source);
	set_ethhdr((void *)((u8 *)eth + bytes), destination, source, inner_type);
	return advance(packet, bytes);
}

/* Takes off any SFL, and then any prefix of the default channel. Returns zero, or the verdict. */
__noinline int unwrap(struct xdp_md *ctx)
{
	struct packet on_stack, *packet = &on_stack;
	struct ethhdr *eth = frame_start(ctx, MIN_FRAME);
	if (!eth || !open_packet(packet, ctx, bpf_xdp_get_buff_len(ctx)))
		return XDP_DROP;
	if (eth->h_proto == bpf_htons(ETH_P_MPLS_UC)) {
		u32 sfl = bpf_ntohl(*(u32 *)body(eth)) >> MPLS_LABEL_SHIFT;
		struct slot *received = find_sfl(packet->node, KEY_SFL_RECEIVED + own_port, sfl);
		if (!received)
			return hand_to_kernel(packet, TO_KERNEL_MPLS);
		/* RFC 6374, 3.1: the labels of the channel itself are not counted. */
		count_atomically(&received->packets, &received->bytes, packet->length - ETH_HLEN - SFL_LEN);
		count(packet, SFL_COUNTED);
		/* The SFL hides the EtherType. An IPv4 header starts with the nibble 4, and a label with 0. */
		u8 nibble = *((u8 *)body(eth) + SFL_LEN) >> 4;
		if (nibble != 4 && nibble != 0)
			return discard(packet, DROP_NOT_IPV4);
		if (!strip(packet, eth, SFL_LEN, nibble ? ETH_P_IP : ETH_P_LABELLED) || !(eth = frame_start(ctx, MIN_FRAME)))
			return discard(packet, DROP_TRUNCATED);
	}
	if (!is_on_default_channel(eth))
		return 0;
	if (*llc_snap(eth) != LLC_SNAP_WORD)
		return discard(packet, DROP_NOT_IPV4);
	return strip(packet, eth, DEFAULT_PREFIX_LEN, ETH_P_IP) ? 0 : discard(packet, DROP_TRUNCATED);
}

/* Takes any transit frame. */
static __always_inline int receive(struct packet *packet)
{
	struct xdp_md *ctx = packet->ctx;
	struct ethhdr *eth = frame_start(ctx, MIN_FRAME);
	if (!eth)
		return discard(packet, DROP_TRUNCATED);
	int verdict, arrival = PLAIN;
	if (unlikely(eth->h_proto == bpf_htons(ETH_P_MPLS_UC) || is_on_default_channel(eth))) {
		if ((verdict = unwrap(ctx)))
			return verdict;
		packet->length = bpf_xdp_get_buff_len(ctx);
		arrival = UNWRAPPED;
		if (!(eth = frame_start(ctx, MIN_FRAME)))
			return discard(packet, DROP_TRUNCATED);
	}
	if (eth->h_proto == bpf_htons(ETH_P_LABELLED)) {
		verdict = switch_frame(packet, eth, FRAMING_88B5);
	} else if (!(eth = frame_start(ctx, ETH_HLEN + IP_HLEN))) {
		return discard(packet, DROP_TRUNCATED);
	} else if (is_ipv4_framing(body(eth))) {
		if (unlikely(label_of(body(eth), FRAMING_IPV4) == DEFAULT_CHANNEL))
			return hand_to_kernel(packet, TO_KERNEL_PROTOCOL);
		verdict = switch_frame(packet, eth, FRAMING_IPV4);
	} else {
		if (arrival == PLAIN && (verdict = push_decided(packet)))
			return verdict;
		return route(ctx, packet->length, arrival);
	}
	return unlikely(verdict >= TO_ROUTE) ? route(ctx, bpf_xdp_get_buff_len(ctx), verdict - TO_ROUTE) : verdict;
}
