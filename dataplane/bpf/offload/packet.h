/* A packet on its way through the offload program, and the few things that every step does to it. */
#pragma once
#include "transit.h"

/* Verdicts beside XDP's own. A step that returns zero, which is XDP_ABORTED, has no verdict yet. */
enum {
	/* A worker's engine is to forward the frame. */
	TO_ENGINE = 100,
	/* The frame is finished, and a worker is only to send it. */
	TO_RELAY,
	/* The frame is a plain datagram to be routed. How it arrived is added to this. */
	TO_ROUTE,
};

/* How a datagram arrived: under a label of TYPE0, TYPE1 or TYPE2, or in one of these ways. */
enum { PLAIN = TYPE2 + 1, UNWRAPPED };

/*
 * The verifier checks each __noinline function once, on its own, which keeps loading quick. Such a
 * function can take only `ctx` and numbers, so it opens the packet again, and takes a flow as two
 * words. A call is dear where the kernel guards returns against speculation, so a push, a swap and
 * a pop of Flow Type 1 make none.
 */
struct packet {
	struct xdp_md *ctx;
	struct node *node;
	/* The port that it arrived on. */
	struct port *port;
	struct statistics *statistics;
	/* The length of the whole frame, as it is now. */
	u32 length;
};

/* This cannot fail, but the verifier demands the checks. */
static __always_inline bool open_packet(struct packet *packet, struct xdp_md *ctx, u32 length)
{
	packet->ctx = ctx;
	packet->length = length;
	packet->node = array_lookup(&node_map, 0);
	packet->statistics = array_lookup(&statistics, 0);
	if (!packet->node || !packet->statistics)
		return false;
	packet->port = port_by_id(packet->node, own_port);
	return true;
}

/*
 * Adds one to a counter, which must be a constant. It is in assembly because the compiler would
 * merge several of these into one addition at a variable offset. Without CAP_PERFMON the verifier
 * refuses that: "tried to add from different maps, paths or scalars".
 */
static __always_inline void count(struct packet *packet, const int counter)
{
	u64 value;
	asm volatile("%0 = *(u64 *)(%1 + %2); %0 += 1; *(u64 *)(%1 + %2) = %0"
		     : "=&r"(value)
		     : "r"(packet->statistics->counters), "i"(counter * sizeof value));
}

/* Counts a packet where several CPUs may do so at the same moment. */
static __always_inline void count_atomically(volatile u64 *packets, volatile u64 *bytes, u32 length)
{
	__sync_fetch_and_add(packets, 1);
	__sync_fetch_and_add(bytes, length);
}

static __always_inline int discard(struct packet *packet, const int reason)
{
	count(packet, reason);
	return XDP_DROP;
}

static __always_inline int hand_to_kernel(struct packet *packet, const int reason)
{
	count(packet, reason);
	return XDP_PASS;
}

/* Tells the control thread. A report that finds the ring full is counted, and not repeated. */
static __always_inline void send_report(struct statistics *statistics, struct report *report)
{
	if (bpf_ringbuf_output(&reports, report, sizeof *report, 0))
		statistics->counters[REPORTS_LOST]++;
}

/* Whether the frame has `length` bytes. `packet->length` may be too low: see `quick_length`. */
static __always_inline bool has_length(struct packet *packet, u32 length)
{
	return !unlikely(packet->length < length) || (packet->length = bpf_xdp_get_buff_len(packet->ctx)) >= length;
}

/* Gives up bytes at the front or, if negative, takes them from the headroom. False on failure. */
static __always_inline bool advance(struct packet *packet, int bytes)
{
	packet->length -= bytes;
	return bytes == 0 || bpf_xdp_adjust_head(packet->ctx, bytes) == 0;
}

/* Cuts off Ethernet's padding. */
static __always_inline void truncate(struct packet *packet, u32 length)
{
	if (packet->length > length && bpf_xdp_adjust_tail(packet->ctx, length - packet->length) == 0)
		packet->length = length;
}
