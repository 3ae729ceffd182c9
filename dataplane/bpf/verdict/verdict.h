/*
 * Learns Linux's verdict on a connection by watching its packets. One tcx program notes a packet's
 * headers as it enters the stack, and another reports the packet if it leaves with the same ones.
 * Neither program drops or redirects anything.
 */
#pragma once
#include "headers.h"

#include <linux/if_packet.h>

/* TCX_NEXT, which the headers of Linux 6.1 lack. */
enum { RUN_NEXT_PROGRAM = -1 };
/* Linux takes in a batch of up to 64 packets before it forwards the first. */
enum { NOTES = 256 };
/*
 * A packet carries the number of its note through the stack in `skb->tc_index`. The low bits of
 * that field choose a queue of the GRED discipline, so they are left zero.
 */
enum { NOTE_SHIFT = 4 };
enum { PACES_LOG = 16 };
/* A rule that rewrites a TCP option or the payload is noticed within this many bytes after the IP header. */
enum { COMPARED_LEN = 260 };

struct headers {
	u16 padding;
	struct ethhdr ethernet;
	struct iphdr ip;
	/* The TCP or UDP header and the start of the payload, padded with zeroes. */
	u32 transport[COMPARED_LEN / 4];
};

/* A packet as it arrived. */
struct note {
	u64 nanoseconds;
	u32 generation, ifindex;
	struct headers headers;
};

/* A packet that Linux has forwarded unchanged. `Record` in src/verdict.rs mirrors this. */
struct verdict {
	u64 nanoseconds;
	u32 generation, in_ifindex, out_ifindex;
	struct iphdr ip;
	u32 ports;
	u8 sender[ETH_ALEN], source[ETH_ALEN], next_hop[ETH_ALEN];
	u16 padding;
};

/* Limits the reports of one flow. */
struct pace {
	u64 flow_hash, seen_at, reported_at, interval;
};

/* The control thread advances this number when the rules may have changed. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} generation SEC(".maps");

/*
 * The ingress program writes these in turn, and the egress program reads them. `tc_index` is 0 in a
 * packet without a note, so note 0 serves as the egress program's scratch space.
 */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, NOTES);
	__type(key, u32);
	__type(value, struct note);
} notes SEC(".maps");

/* The number of the note that the ingress program wrote last. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u32);
} last_note SEC(".maps");

/* Only the egress program uses these. A flow's hash is the index. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << PACES_LOG);
	__type(key, u32);
	__type(value, struct pace);
} paces SEC(".maps");

/* From the egress program to the control thread. A flow whose report does not fit is reported again. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} verdicts SEC(".maps");

/*
 * Reads the headers of a packet of the kind that the fast path may forward once it is admitted:
 * untagged, unfragmented and without IP options; and UDP, or TCP in the middle of a connection.
 */
static __always_inline int load_headers(struct __sk_buff *skb, struct headers *headers)
{
	const u32 transport_offset = ETH_HLEN + sizeof(struct iphdr);
	u8 *transport = (u8 *)headers->transport;

	if (skb->protocol != bpf_htons(ETH_P_IP) || skb->vlan_present ||
	    bpf_skb_load_bytes(skb, 0, &headers->ethernet, transport_offset))
		return 0;
	int is_tcp = headers->ip.protocol == IPPROTO_TCP;
	if (headers->ethernet.h_proto != bpf_htons(ETH_P_IP) || headers->ip.ihl != 5 ||
	    is_fragment(&headers->ip) || !(is_tcp || headers->ip.protocol == IPPROTO_UDP))
		return 0;

	/* Total Length is 0 if GRO has merged more than 64 KiB. Then the subtraction wraps, as wanted. */
	s64 length = (u32)(bpf_ntohs(headers->ip.tot_len) - sizeof(struct iphdr));
	if (length > COMPARED_LEN)
		length = COMPARED_LEN;
	if (length < (is_tcp ? TCP_HLEN : UDP_HLEN))
		return 0;
	__builtin_memset(headers->transport, 0, COMPARED_LEN);
	if (!IS_SIZE(length, COMPARED_LEN) || bpf_skb_load_bytes(skb, transport_offset, transport, length))
		return 0;
	return !is_tcp || (transport[TCP_FLAGS_OFFSET] & (TCP_FIN | TCP_SYN | TCP_RST | TCP_ACK | TCP_URG)) == TCP_ACK;
}
