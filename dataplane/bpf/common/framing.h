/*
 * How a label and its datagram lie in a frame, as `Framing` in shim-atm. No other file knows those
 * offsets. The numbers come from wire.h, which the build generates from the Rust.
 *
 *     FRAMING_88B5   | 88B5 | label | RFC 1954's short header | data |
 *     FRAMING_IPV4   | 0800 | an IPv4 header with the label in its source address | data |
 *
 * Callers pass `framing` and `type` as constants, so each function compiles to a few fixed moves.
 */
#pragma once
#include "flow.h"

/* RFC 1954's short header for Flow Type 1. That for Type 2 is the first 12 bytes of an iphdr. */
struct type1hdr {
	__be16 tot_len, id, frag_off;
	__sum16 check;
};

/* The shortest frame that can hold a label or a datagram. */
enum { MIN_FRAME = ETH_HLEN + LABEL_LEN + sizeof(struct type1hdr) };

/* ---- Reading ---- */

static __always_inline u16 framing_ether_type(u32 framing)
{
	return framing == FRAMING_IPV4 ? ETH_P_IP : ETH_P_LABELLED;
}

/* Whether an IPv4 header is the framing's, and not a datagram's. */
static __always_inline bool is_ipv4_framing(const struct iphdr *ip)
{
	return *(const u16 *)&ip->ttl == (FRAMING_IPV4_TTL | FRAMING_IPV4_PROTOCOL << 8) &&
	       version_ihl(ip) == NO_OPTIONS && (u8)ip->saddr >= FRAMING_IPV4_SOURCE_PREFIX &&
	       (u8)ip->daddr == FRAMING_IPV4_DESTINATION_PREFIX;
}

/* The label, in host byte order, of what follows the EtherType. */
static __always_inline u32 label_of(const void *body, u32 framing)
{
	u32 offset = framing == FRAMING_IPV4 ? LABEL_OFFSET_IPV4 : LABEL_OFFSET_88B5;
	return bpf_ntohl(*(const u32 *)((const u8 *)body + offset)) & LABEL_MASK;
}

/* How many bytes shorter a frame is with a label than without. Type 0 makes it longer. */
static __always_inline int bytes_saved(u32 framing, u32 type)
{
	if (framing == FRAMING_IPV4)
		return 0;
	return (type == TYPE1 ? TYPE1_BYTES_SAVED : type == TYPE2 ? TYPE2_BYTES_SAVED : 0) - LABEL_LEN;
}

/* The shortest datagram of a flow of this type. */
static __always_inline u32 min_total_length(u32 type)
{
	return IP_HLEN + (type == TYPE1 ? PORTS_LEN : 0);
}

/* Where a labelled frame has the first byte after its datagram's IP header. */
static __always_inline u32 transport_offset(u32 framing, u32 type)
{
	return ETH_HLEN + IP_HLEN - bytes_saved(framing, type);
}

/* What is left of the datagram's header. Only `tot_len` and `frag_off` may be read for any type. */
static __always_inline struct iphdr *framed_header(const struct ethhdr *eth, u32 framing, u32 type)
{
	if (framing == FRAMING_IPV4)
		return body(eth);
	u32 omitted = type == TYPE1 ? __builtin_offsetof(struct iphdr, tot_len) : 0;
	return (void *)((u8 *)body(eth) + LABEL_LEN - omitted);
}

/* Where a frame under a Type 2 label has its datagram's protocol. */
static __always_inline u8 *type2_protocol(const struct ethhdr *eth, u32 framing)
{
	if (framing == FRAMING_IPV4)
		return (u8 *)body(eth) + FRAMING_IPV4_PROTOCOL_OFFSET;
	return &framed_header(eth, framing, TYPE2)->protocol;
}

/* ---- Writing ---- */

/* Writes the label that an action holds. That is all that a swap changes after the EtherType. */
static __always_inline void set_label(struct ethhdr *eth, u32 framing, u32 type, u64 action)
{
	if (framing == FRAMING_88B5) {
		*(u32 *)body(eth) = action;
		return;
	}
	u8 *addresses = (u8 *)body(eth) + LABEL_OFFSET_IPV4, protocol = *type2_protocol(eth, framing);
	*(u64 *)addresses = action | FRAMING_IPV4_SOURCE_PREFIX;
	addresses[sizeof(u32)] = FRAMING_IPV4_DESTINATION_PREFIX;
	if (type == TYPE2)
		*type2_protocol(eth, framing) = protocol;
}

/*
 * Turns the datagram at `ip` into what follows the EtherType of the labelled frame at `eth`, which
 * starts `bytes_saved` later than the plain frame did.
 */
static __always_inline void frame_datagram(struct ethhdr *eth, struct iphdr *ip, u32 framing, u32 type, u64 action)
{
	/* Types 1 and 2 send no TTL, which is in the flow identifier. Their checksum is as if it were 0. */
	u16 check = checksum_for_ttl(ip->check, ip->ttl, 0);
	u8 protocol = ip->protocol;
	if (framing == FRAMING_IPV4) {
		ip->ttl = FRAMING_IPV4_TTL;
		ip->protocol = FRAMING_IPV4_PROTOCOL;
		ip->check = check;
		*type2_protocol(eth, framing) = protocol;
	} else if (type == TYPE1) {
		*(u64 *)((u8 *)body(eth) + LABEL_LEN) = *(u64 *)ip >> 16 | (u64)check << 48;
	} else if (type == TYPE2) {
		struct iphdr *shorter = framed_header(eth, framing, type);
		*(u64 *)shorter = *(u64 *)ip & ~0xFFull;
		shorter->ttl = 0;
		shorter->protocol = protocol;
		shorter->check = check;
	} else {
		ip_decrease_ttl(ip);
	}
	set_label(eth, framing, type, action);
}

/*
 * The inverse of `frame_datagram`, for Type 1 or 2: writes the header of a datagram of `flow` at
 * `ip`. Returns false if the frame cannot be of that flow.
 */
static __always_inline bool rebuild_datagram(struct iphdr *ip, u32 framing, u32 type, struct flow flow)
{
	const struct ethhdr *labelled = (void *)((u8 *)ip - ETH_HLEN + bytes_saved(framing, type));
	const struct iphdr *framed = framed_header(labelled, framing, type);
	u8 protocol = type == TYPE1 ? flow_protocol(flow) : *type2_protocol(labelled, framing);
	u16 check;
	if (framing == FRAMING_IPV4) {
		/* The ports are sent as they are, so they can expose a binding that the checksum cannot. */
		if (type == TYPE1 && (*(u32 *)transport(ip) != flow.destination_ports >> 32 || ip->tos != flow_tos(flow)))
			return false;
		check = ip->check;
	} else if (type == TYPE1) {
		const struct type1hdr *shorter = (const void *)&framed->tot_len;
		check = shorter->check;
		*(u64 *)ip = *(const u64 *)shorter << 16 | flow_tos(flow) << 8 | NO_OPTIONS;
	} else {
		check = framed->check;
		*(u64 *)ip = (*(const u64 *)framed & ~0xFFull) | NO_OPTIONS;
	}
	ip->ttl = flow_ttl(flow);
	ip->protocol = protocol;
	ip->saddr = flow_source(flow);
	if (type == TYPE1)
		*(u64 *)&ip->daddr = flow.destination_ports;
	else
		ip->daddr = flow_destination(flow);
	/* The checksum is adjusted and then verified. Computing it anew would hide a wrong binding. */
	ip->check = checksum_for_ttl(check, 0, flow_ttl(flow));
	return is_checksum_right(ip);
}

/* ---- The default channel, 0/15, in FRAMING_88B5: the label, LLC/SNAP and a whole datagram ---- */

static __always_inline bool is_on_default_channel(const struct ethhdr *eth)
{
	return eth->h_proto == bpf_htons(ETH_P_LABELLED) && label_of(body(eth), FRAMING_88B5) == DEFAULT_CHANNEL;
}

static __always_inline u64 *llc_snap(const struct ethhdr *eth)
{
	return (u64 *)((u8 *)body(eth) + LABEL_LEN);
}

static __always_inline struct iphdr *default_channel_datagram(const struct ethhdr *eth)
{
	return (void *)((u8 *)body(eth) + DEFAULT_PREFIX_LEN);
}

static __always_inline void set_default_channel(struct ethhdr *eth)
{
	*(u32 *)body(eth) = bpf_htonl(DEFAULT_CHANNEL);
	*llc_snap(eth) = LLC_SNAP_WORD;
}
