/* Finds the flows that deserve a label, as table/detector.rs does. */
#pragma once
#include "flow.h"
#include "packet.h"

enum { WAYS = 8, TICKS_PER_SECOND = 16, TICK_MASK = (1 << 24) - 1 };
/* Stands in for the count of a flow that has just been reported. */
enum { REPORTED = 0xFFFF };
enum { OWN_WAY, FREE_WAY, REPORTED_WAY };

/* What it would cost to give this way to the flow with this fingerprint. */
__noinline u64 worth(u32 way, u32 fingerprint, u32 window, u32 now)
{
	const u64 *place = array_lookup(&candidates, way);
	u64 candidate = place ? READ_ONCE(*place) : 0;
	u32 packets = (u16)candidate, age = (now - (candidate >> 16)) & TICK_MASK;
	if (!packets || age > (packets == REPORTED ? TICKS_PER_SECOND : window))
		return FREE_WAY;
	if (candidate >> 40 == fingerprint)
		return OWN_WAY;
	return packets == REPORTED ? REPORTED_WAY : REPORTED_WAY + packets;
}

/* Counts a packet. True when its flow has `needed` of them, and at most once a second. */
static __always_inline int count_candidate(struct statistics *statistics, const struct policy *policy, struct flow flow, u32 needed)
{
	u64 hash = mix(mix(flow.first ^ policy->seeds[0]) ^ flow.second ^ policy->seeds[1] ^ own_port);
	u32 fingerprint = hash >> 40, first = (mix(hash) >> 32 & policy->set_mask) * WAYS;
	u32 now = bpf_ktime_get_coarse_ns() / (1000000000 / TICKS_PER_SECOND) & TICK_MASK;
	/* The least of cost * WAYS + way. With a branch, the verifier would try every order. */
	u64 best = ~0u;
#pragma unroll
	for (u64 way = 0; way < WAYS && best >= FREE_WAY * WAYS; way++) {
		s64 excess = worth(first + way, fingerprint, policy->window, now) * WAYS + way - best, is_less = excess >> 63;
		barrier_var(is_less);
		best += excess & is_less;
	}
	u64 least = best / WAYS, *place = array_lookup(&candidates, first + best % WAYS);
	if (!place)
		return 0;
	statistics->counters[CANDIDATES_EVICTED] += least > REPORTED_WAY;
	u64 fresh = (u64)fingerprint << 40 | (u64)now << 16, candidate = least == OWN_WAY ? READ_ONCE(*place) : fresh;
	if ((u16)candidate == REPORTED)
		return 0;
	int earned = (u16)++candidate >= needed;
	*place = earned ? fresh | REPORTED : candidate;
	return earned;
}

/* Counts a packet of this narrowest flow, which came from the peer without a Type 1 label. */
__noinline int detect(u64 first, u64 second, int under_type2)
{
	const struct policy *policy = array_lookup(&policy_map, 0);
	struct statistics *counts = array_lookup(&statistics, 0);
	if (!policy || !counts || !policy->packets)
		return 0;
	struct report report = { .kind = REPORT_FLOW, .port = own_port, .flow = { first, second } };
	u32 listed = 0;
	if (flow_protocol(report.flow))
		listed = policy->services[flow_source_port(report.flow)] |
			 policy->services[flow_destination_port(report.flow)];
	if (policy->host_pairs)
		report.flow = host_pair(report.flow);
	if (listed & SERVICE_NEVER || (under_type2 && !flow_protocol(report.flow)))
		return 0;
	if (count_candidate(counts, policy, report.flow, listed & SERVICE_ALWAYS ? 1 : policy->packets) &&
	    bpf_ringbuf_output(&reports, &report, sizeof report, 0))
		counts->counters[REPORTS_LOST]++;
	return 0;
}
