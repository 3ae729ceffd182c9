/*
 * A port's XDP program with offload: it does the engine's work in the driver.
 *
 * The engine is the reference. Each header that is named like one of its files does what that file
 * does, and tests/live/offload sends the same frames through both. Read ingress.h next.
 */
#define OFFLOAD
#include "ingress.h"
#include "trace.h"

/* Keeps a distant deadline within the range of a relayed frame's 32 bits. */
#define RELAY_LONGEST_NS (1ull << 40)

/* Hands a frame to the worker of this queue, to be forwarded (TO_ENGINE) or only sent (TO_RELAY). */
static __always_inline int to_worker(struct packet *packet, int verdict)
{
	struct ethhdr *eth = frame_start(packet->ctx, ETH_HLEN);
	if (!eth)
		return XDP_DROP;
	if (verdict == TO_RELAY) {
		eth->h_source[0] = RELAY_MARK;
		eth->h_source[1] = packet->statistics->last_port;
		u64 deadline = packet->node->label_deadline, longest = packet->statistics->clock.latest + RELAY_LONGEST_NS;
		*(u32 *)&eth->h_source[2] = (deadline < longest ? deadline : longest) >> RELAY_TIME_SHIFT;
	} else if (eth->h_source[0] == RELAY_MARK) {
		/* The mark came from the wire, and the worker would obey it. */
		return hand_to_kernel(packet, TO_KERNEL_MARTIAN);
	}
	return to_socket(packet->ctx);
}

/*
 * The frame's length, or less. Asking the kernel costs a twentieth of the whole path. A veth fills
 * one buffer before it takes another, so there a short first buffer is the whole frame. The
 * exception is a frame that XDP has redirected from a NIC that splits off headers. So `has_length`
 * asks the kernel before any frame is dropped as truncated.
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
	update_clock(&packet);
	bool is_traced = unlikely(packet.node->trace.flags) && begin_trace(ctx);
	int verdict = receive(&packet);
	if (unlikely(is_traced))
		end_trace(ctx, verdict);
	if (unlikely(verdict >= TO_ENGINE))
		return to_worker(&packet, verdict);
	struct usage *received = &packet.statistics->received[own_port % PORTS];
	received->packets++;
	received->bytes += length;
	return verdict;
}
