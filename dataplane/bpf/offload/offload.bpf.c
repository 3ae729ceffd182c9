/*
 * A port's XDP program with offload: it does the engine's work in the driver.
 *
 * The engine is the reference. This file is its ingress.rs, and each header named like one of its
 * files does what that file does. tests/live/offload sends the same frames through both.
 */
#define OFFLOAD
#include "route.h"
#include "trace.h"

/* The least that any frame holds: a label and Type 1's header. */
enum { MIN_FRAME = ETHERNET + LABEL + TYPE1_HEADER };

/* Takes off `bytes` after the Ethernet header. Returns zero, or the verdict. */
static __always_inline int strip(struct packet *packet, struct ethernet *ethernet, u32 bytes, u16 inner_type)
{
	u64 destination = mac_at(ethernet->destination), source = mac_at(ethernet->source);
	set_ethernet((void *)((u8 *)ethernet + bytes), destination, source, inner_type);
	return advance(packet, bytes) ? 0 : discard(packet, DROP_TRUNCATED);
}

/* Takes off the SFL and the default channel's prefix. Returns zero, or the verdict. */
__noinline int unwrap(struct xdp_md *ctx, u32 length)
{
	struct packet on_stack, *packet = &on_stack;
	struct ethernet *ethernet = frame_start(ctx, MIN_FRAME);
	if (!ethernet || !open_packet(packet, ctx, length))
		return XDP_DROP;
	if (ethernet->type == bpf_htons(MPLS)) {
		u32 sfl = bpf_htonl(*(u32 *)body(ethernet)) >> MPLS_LABEL_SHIFT;
		struct usage *received = bpf_map_lookup_elem(&sfls_received, &(struct port_key){ own_port, sfl });
		if (!received)
			return hand_to_kernel(packet, TO_KERNEL_MPLS);
		/* RFC 6374, 3.1: the labels of the channel itself are not counted. */
		count_atomically(&received->packets, &received->bytes, length - ETHERNET - SFL);
		count(packet, SFL_COUNTED);
		/* The first nibble tells a datagram from a label. */
		u8 nibble = *((u8 *)body(ethernet) + SFL) >> 4;
		if (nibble != 4 && nibble != 0)
			return discard(packet, DROP_NOT_IPV4);
		if (strip(packet, ethernet, SFL, nibble ? IPV4 : LABELLED))
			return XDP_DROP;
		if (!(ethernet = frame_start(ctx, MIN_FRAME)))
			return discard(packet, DROP_TRUNCATED);
	}
	if (ethernet->type != bpf_htons(LABELLED) || label_of(ethernet) != DEFAULT_CHANNEL)
		return 0;
	if (*(u64 *)payload(ethernet) != LLC_SNAP_WORD)
		return discard(packet, DROP_NOT_IPV4);
	return strip(packet, ethernet, LABEL + LLC_SNAP, IPV4);
}

/* Takes any transit frame. */
static __always_inline int receive(struct packet *packet)
{
	struct ethernet *ethernet = frame_start(packet->ctx, MIN_FRAME);
	int verdict;
	if (!ethernet)
		return discard(packet, DROP_TRUNCATED);
	if (ethernet->type == bpf_htons(IPV4))
		return (verdict = push_decided(packet)) ? verdict : TO_ROUTE + PLAIN;
	if (unlikely(ethernet->type == bpf_htons(MPLS) || label_of(ethernet) == DEFAULT_CHANNEL)) {
		if ((verdict = unwrap(packet->ctx, bpf_xdp_get_buff_len(packet->ctx))))
			return verdict;
		packet->length = bpf_xdp_get_buff_len(packet->ctx);
		if (!(ethernet = frame_start(packet->ctx, MIN_FRAME)))
			return discard(packet, DROP_TRUNCATED);
		if (ethernet->type == bpf_htons(IPV4))
			return TO_ROUTE + UNWRAPPED;
	}
	if (mac_at(ethernet->source) != packet->port->peer)
		return discard(packet, DROP_WRONG_PEER);
	struct binding *binding = find_label(label_of(ethernet));
	u64 action = binding ? binding->action : 0;
	/* Multicast labels are bound in the workers alone, which also count the unknown ones. */
	if (!action)
		return TO_ENGINE;
	if (action_type(action) != TYPE1)
		return switch_wide(packet->ctx);
	return switch_label(packet, ethernet, binding, action, TYPE1);
}

static __always_inline int to_worker(struct packet *packet, int verdict)
{
	struct ethernet *ethernet = frame_start(packet->ctx, ETHERNET);
	if (!ethernet)
		return XDP_DROP;
	if (verdict == TO_RELAY) {
		ethernet->source[0] = RELAY_MARK;
		ethernet->source[1] = packet->statistics->last_port;
	} else if (ethernet->source[0] == RELAY_MARK) {
		return hand_to_kernel(packet, TO_KERNEL_MARTIAN);
	}
	return to_socket(packet->ctx);
}

/*
 * Asking the kernel for the length costs a twentieth of the whole path. A veth fills a buffer before
 * it takes another, so there a short one is the whole frame. The exception is a frame that XDP has
 * redirected from a NIC that splits off headers, so no frame is dropped as truncated without asking.
 */
static __always_inline u32 quick_length(struct xdp_md *ctx)
{
#ifdef FOR_VETH
	enum { SURELY_ONE_BUFFER = 1520 };
	/* Subtracting pointers takes CAP_PERFMON. */
	if (has_perfmon) {
		u64 length = (u8 *)(long)READ_ONCE(ctx->data_end) - (u8 *)(long)READ_ONCE(ctx->data);
		if (length <= SURELY_ONE_BUFFER)
			return length;
	}
#endif
	return bpf_xdp_get_buff_len(ctx);
}

SEC("xdp.frags") int cutthru(struct xdp_md *ctx)
{
	struct packet packet;
	u32 length = quick_length(ctx);
	if (!open_packet(&packet, ctx, length) || !is_transit(ctx, length, packet.port))
		return XDP_PASS;
	int is_traced = unlikely(packet.node->trace.flags) && begin_trace(ctx);
	int verdict = receive(&packet);
	if (verdict >= TO_ROUTE)
		verdict = route(ctx, verdict - TO_ROUTE);
	if (unlikely(is_traced))
		end_trace(ctx, verdict);
	if (unlikely(verdict >= TO_ENGINE))
		return to_worker(&packet, verdict);
	struct usage *received = &packet.statistics->received[own_port % PORTS];
	received->packets++;
	received->bytes += length;
	return verdict;
}
