/* Notes a packet's headers as it enters Linux by a port, before any firewall rule has seen it. */
#include "verdict.h"

/*
 * Whether the packet has a past that a plain frame with the same bytes would lack. Linux passes what
 * it has decrypted through the port's ingress a second time. If that admitted its flow, anyone could
 * send the flow in the clear. A mark comes from a rule beneath the port, such as a bridge's.
 */
static __always_inline int has_history(struct __sk_buff *skb)
{
	struct bpf_xfrm_state state = {};
	return skb->mark || bpf_skb_get_xfrm_state(skb, 0, &state, sizeof state, 0) == 0;
}

SEC("tcx/ingress") int cutthru_ingress(struct __sk_buff *skb)
{
	u32 *last = array_lookup(&last_note, 0);
	const u64 *current = array_lookup(&generation, 0);
	if (!last || !current || skb->pkt_type != PACKET_HOST)
		return RUN_NEXT_PROGRAM;

	u32 number = *last % (NOTES - 1) + 1;
	struct note *note = array_lookup(&notes, number);
	if (!note)
		return RUN_NEXT_PROGRAM;
	/* No packet arrives on interface 0, so this withdraws the note that was here. */
	note->ifindex = 0;
	if (!load_headers(skb, &note->headers) || has_history(skb))
		return RUN_NEXT_PROGRAM;

	note->nanoseconds = bpf_ktime_get_ns();
	note->generation = READ_ONCE(*current);
	note->ifindex = skb->ifindex;
	skb->tc_index = number << NOTE_SHIFT;
	*last = number;
	return RUN_NEXT_PROGRAM;
}
