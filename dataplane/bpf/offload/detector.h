/*
 * Finds the flows that deserve a label, as engine/table/detector.rs does.
 *
 * The map `candidates` is a set-associative cache with WAYS entries in a set. An entry is one word:
 *
 *     | Fingerprint 24 | Tick of the first packet 24 | Packets 16 |
 */
#pragma once
#include "clock.h"

enum { WAYS = 8, TICK_MASK = (1 << 24) - 1 };
/* Stands in for the count of a flow that has just been reported. */
enum { REPORTED = 0xFFFF };
/*
 * A flow takes the entry of its set that costs least: its own, a free one, one whose flow has been
 * reported, or else the one with the fewest packets, whose count is added to REPORTED_WAY.
 */
enum { OWN_WAY, FREE_WAY, REPORTED_WAY };

/* What it would cost to give this entry to the flow with this fingerprint. */
__noinline u64 cost_of_way(u32 way, u32 fingerprint, u32 window, u32 now)
{
	const u64 *entry = array_lookup(&candidates, way);
	u64 candidate = entry ? READ_ONCE(*entry) : 0;
	u32 packets = (u16)candidate, age = (now - (candidate >> 16)) & TICK_MASK;
	if (!packets || age > (packets == REPORTED ? TICKS_PER_SECOND : window))
		return FREE_WAY;
	if (candidate >> 40 == fingerprint)
		return OWN_WAY;
	return packets == REPORTED ? REPORTED_WAY : REPORTED_WAY + packets;
}

/* Counts a packet of the flow with this hash. True when it has `needed`, and at most once a second. */
__noinline int count_candidate(u64 hash, u32 needed)
{
	const struct policy *policy = array_lookup(&policy_map, 0);
	struct statistics *counts = array_lookup(&statistics, 0);
	if (!policy || !counts)
		return false;
	u32 fingerprint = hash >> 40, set = (mix(hash) >> 32 & policy->set_mask) * WAYS;
	u32 now = counts->clock.tick & TICK_MASK;
	/*
	 * Finds the least of cost * WAYS + way. The minimum is taken with a mask, since with a branch
	 * the verifier would explore every order of the costs.
	 */
	u64 best = ~0u;
#pragma unroll
	for (u64 way = 0; way < WAYS && best >= FREE_WAY * WAYS; way++) {
		s64 excess = cost_of_way(set + way, fingerprint, policy->window, now) * WAYS + way - best;
		s64 is_less = excess >> 63;
		barrier_var(is_less);
		best += excess & is_less;
	}
	u64 cost = best / WAYS, *entry = array_lookup(&candidates, set + best % WAYS);
	if (!entry)
		return false;
	counts->counters[CANDIDATES_EVICTED] += cost > REPORTED_WAY;
	u64 fresh = (u64)fingerprint << 40 | (u64)now << 16, candidate = cost == OWN_WAY ? READ_ONCE(*entry) : fresh;
	if ((u16)candidate == REPORTED)
		return false;
	bool has_earned = (u16)++candidate >= needed;
	*entry = has_earned ? fresh | REPORTED : candidate;
	return has_earned;
}

static __always_inline u64 hash_flow(const struct policy *policy, struct flow flow, u64 salt)
{
	return mix(mix(flow.header_source ^ policy->seeds[0]) ^ flow.destination_ports ^ policy->seeds[1] ^ salt);
}

/*
 * Counts a packet that came from the peer without a Type 1 label. The flow is of Type 1 if the
 * packet has ports, and otherwise of Type 2.
 */
__noinline int detect(u64 header_source, u64 destination_ports, int is_under_type2)
{
	const struct policy *policy = array_lookup(&policy_map, 0);
	struct statistics *counts = array_lookup(&statistics, 0);
	if (!policy || !counts || !policy->packets)
		return 0;
	struct report report = { .kind = REPORT_FLOW, .port = own_port, .flow = { header_source, destination_ports } };
	u32 listed = 0;
	if (flow_protocol(report.flow))
		listed = policy->services[flow_source_port(report.flow)] |
			 policy->services[flow_destination_port(report.flow)];
	if (policy->host_pairs)
		report.flow = host_pair(report.flow);
	if (listed & SERVICE_NEVER || (is_under_type2 && !flow_protocol(report.flow)))
		return 0;
	if (count_candidate(hash_flow(policy, report.flow, own_port), listed & SERVICE_ALWAYS ? 1 : policy->packets))
		send_report(counts, &report);
	return 0;
}

/* Asks the control thread which path Linux takes for a host pair. The cache limits the rate. */
__noinline int ask_for_path(u32 source, u32 destination)
{
	const struct policy *policy = array_lookup(&policy_map, 0);
	struct statistics *counts = array_lookup(&statistics, 0);
	struct report report = { .kind = REPORT_PATH_WANTED, .port = own_port, .flow = { (u64)source << 32, destination } };
	if (policy && counts && count_candidate(hash_flow(policy, report.flow, 0), 1))
		send_report(counts, &report);
	return 0;
}
