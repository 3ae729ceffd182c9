/* Reports a packet that leaves Linux by a port just as it arrived, but for its TTL. */
#include "verdict.h"

#define MILLISECONDS 1000000ull
#define FIRST_INTERVAL (4 * MILLISECONDS)
#define LAST_INTERVAL (512 * MILLISECONDS)
/* Linux has seen none of a flow for this long if the flow was admitted, or if it paused. */
#define SILENCE (200 * MILLISECONDS)

static __always_inline int is_only_forwarded(const struct headers *in, const struct headers *out)
{
	u32 difference = (in->ip.tos ^ out->ip.tos) | (in->ip.tot_len ^ out->ip.tot_len) |
			 (in->ip.id ^ out->ip.id) | (in->ip.frag_off ^ out->ip.frag_off) |
			 (in->ip.protocol ^ out->ip.protocol) | (in->ip.saddr ^ out->ip.saddr) |
			 (in->ip.daddr ^ out->ip.daddr);
	for (u32 word = 0; word < COMPARED_LEN / 4; word++)
		if (in->transport[word] != out->transport[word])
			return 0;
	return !difference && in->ip.ttl == out->ip.ttl + 1;
}

static __always_inline u64 hash_flow(const struct note *note)
{
	const u64 golden_ratio = 0x9E3779B97F4A7C15ull;
	const struct iphdr *ip = &note->headers.ip;
	u64 hash = ((u64)ip->saddr << 32 | ip->daddr) * golden_ratio;
	hash ^= (u64)(ip->tos << 16 | ip->ttl << 8 | ip->protocol) << 32 | note->headers.transport[0];
	hash *= golden_ratio;
	return (hash ^ hash >> 32 ^ note->ifindex) * golden_ratio;
}

/*
 * A flow is reported at once, and then at doubling intervals for as long as it stays with Linux.
 * CPUs and flows share these entries without a lock. A clash only moves a report in time.
 */
static __always_inline int is_report_due(const struct note *note)
{
	u64 hash = hash_flow(note), now = note->nanoseconds;
	struct pace *pace = array_lookup(&paces, hash >> (64 - PACES_LOG));
	if (!pace)
		return 0;
	hash += note->generation;
	int is_new = pace->flow_hash != hash || now - pace->seen_at > SILENCE;
	pace->seen_at = now;
	if (is_new)
		pace->interval = FIRST_INTERVAL;
	else if (now - pace->reported_at < pace->interval)
		return 0;
	else if (pace->interval < LAST_INTERVAL)
		pace->interval *= 2;
	pace->flow_hash = hash;
	pace->reported_at = now;
	return 1;
}

SEC("tcx/egress") int cutthru_egress(struct __sk_buff *skb)
{
	u32 number = skb->tc_index >> NOTE_SHIFT;
	if (!number)
		return RUN_NEXT_PROGRAM;
	struct note *note = array_lookup(&notes, number);
	if (!note || !note->ifindex || note->ifindex != skb->ingress_ifindex)
		return RUN_NEXT_PROGRAM;
	/* A packet that waited in a queue, as for ARP, may find another packet's note. It differs. */
	struct note *leaving = array_lookup(&notes, 0);
	if (!leaving || !load_headers(skb, &leaving->headers) ||
	    !is_only_forwarded(&note->headers, &leaving->headers) || !is_report_due(note))
		return RUN_NEXT_PROGRAM;

	struct verdict verdict = {
		.nanoseconds = note->nanoseconds,
		.generation = note->generation,
		.in_ifindex = note->ifindex,
		.out_ifindex = skb->ifindex,
		.ip = note->headers.ip,
		.ports = note->headers.transport[0],
	};
	__builtin_memcpy(verdict.sender, note->headers.ethernet.h_source, ETH_ALEN);
	__builtin_memcpy(verdict.source, leaving->headers.ethernet.h_source, ETH_ALEN);
	__builtin_memcpy(verdict.next_hop, leaving->headers.ethernet.h_dest, ETH_ALEN);
	bpf_ringbuf_output(&verdicts, &verdict, sizeof verdict, 0);
	return RUN_NEXT_PROGRAM;
}
