/* A packet on its way through the offload program, and the maps that all its steps use. */
#pragma once
#include "transit.h"

enum {
	/* Verdicts beside XDP's own. A worker's engine is to forward the frame; */
	TO_ENGINE = 100,
	/* a worker is only to send it; */
	TO_RELAY,
	/* or it is a plain datagram to be routed, and how it arrived is added to this. */
	TO_ROUTE,
};
/* How a datagram arrived, if not under a label of TYPE0, TYPE1 or TYPE2. */
enum { PLAIN = TYPE2 + 1, UNWRAPPED };

struct packet {
	struct xdp_md *ctx;
	struct node *node;
	/* Where it arrived. */
	struct port *port;
	struct statistics *statistics;
	/* Of the whole frame, as it is now. */
	u32 length;
};

/* Always true, but the verifier has to be shown. */
static __always_inline int open_packet(struct packet *packet, struct xdp_md *ctx, u32 length)
{
	packet->ctx = ctx;
	packet->length = length;
	packet->node = array_lookup(&node_map, 0);
	packet->statistics = array_lookup(&statistics, 0);
	if (!packet->node || !packet->statistics)
		return 0;
	packet->port = port_by_id(packet->node, own_port);
	return 1;
}

/*
 * `counter` is a constant. In C, the compiler would merge these additions into one with a variable
 * offset, which the verifier refuses without CAP_PERFMON.
 */
static __always_inline void count(struct packet *packet, const int counter)
{
	u64 value;
	asm volatile("%0 = *(u64 *)(%1 + %2); %0 += 1; *(u64 *)(%1 + %2) = %0"
		     : "=&r"(value)
		     : "r"(packet->statistics->counters), "i"(counter * sizeof value));
}

/* For what several CPUs may count at the same moment. */
static __always_inline void count_atomically(volatile u64 *packets, volatile u64 *bytes, u32 length)
{
	__sync_fetch_and_add(packets, 1);
	__sync_fetch_and_add(bytes, length);
}

static __always_inline int discard(struct packet *packet, u32 reason)
{
	count(packet, reason);
	return XDP_DROP;
}

static __always_inline int hand_to_kernel(struct packet *packet, u32 reason)
{
	count(packet, reason);
	return XDP_PASS;
}

/* Gives up bytes at the front or, if negative, takes them from the headroom. False on failure. */
static __always_inline int advance(struct packet *packet, int bytes)
{
	packet->length -= bytes;
	return bpf_xdp_adjust_head(packet->ctx, bytes) == 0;
}

/* Cuts off Ethernet's padding. */
static __always_inline void truncate(struct packet *packet, u32 length)
{
	if (packet->length > length && bpf_xdp_adjust_tail(packet->ctx, length - packet->length) == 0)
		packet->length = length;
}
