/*
 * The time. The program must know it without the control thread's help, because that thread may be
 * paused while a label's lifetime ends.
 *
 * Reading the clock would cost each packet a tenth of its time, but reading `jiffies` is one load.
 * So each CPU reads the clock once in each jiffy, and keeps the result.
 */
#pragma once
#include "packet.h"

/* A jiffy is this long at most, with CONFIG_HZ=100. */
enum { LONGEST_JIFFY_NS = 10 * 1000 * 1000 };
/* As `Tick` in command.rs. */
enum { TICKS_PER_SECOND = 16, TICK_NS = 1000 * 1000 * 1000 / TICKS_PER_SECOND };

static __always_inline void update_clock(struct packet *packet)
{
	struct clock *clock = &packet->statistics->clock;
	u64 jiffies = bpf_jiffies64();
	if (unlikely(clock->jiffies != jiffies)) {
		clock->jiffies = jiffies;
		u64 now = bpf_ktime_get_ns() - packet->node->origin;
		clock->latest = now + LONGEST_JIFFY_NS;
		clock->tick = now / TICK_NS;
	}
}

/* Whether a deadline is surely still to come. */
static __always_inline bool is_before(const struct packet *packet, u64 deadline)
{
	return packet->statistics->clock.latest < deadline;
}

static __always_inline bool may_label(const struct packet *packet)
{
	return is_before(packet, packet->node->label_deadline);
}
