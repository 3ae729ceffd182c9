/* Flow identifiers, as `FlowId` in shim-atm. Only a Type 1 flow has a protocol. */
#pragma once
#include "headers.h"
#include "../layout.h"

#define ONE_TTL (1ull << 16)

static __always_inline u8 flow_tos(struct flow flow) { return flow.first >> 8; }
static __always_inline u8 flow_ttl(struct flow flow) { return flow.first >> 16; }
static __always_inline u8 flow_protocol(struct flow flow) { return flow.first >> 24; }
static __always_inline u32 flow_source(struct flow flow) { return flow.first >> 32; }
static __always_inline u32 flow_destination(struct flow flow) { return flow.second; }
static __always_inline u16 flow_source_port(struct flow flow) { return flow.second >> 32; }
static __always_inline u16 flow_destination_port(struct flow flow) { return flow.second >> 48; }

/* The flow of a datagram that has ports. */
static __always_inline struct flow type1_flow(const struct ip *ip)
{
	u32 fields = *(const u16 *)&ip->version_ihl | (u32) * (const u16 *)&ip->ttl << 16;
	return (struct flow){ fields | (u64)ip->source << 32, *(const u64 *)&ip->destination };
}

static __always_inline struct flow type2_flow(const struct ip *ip)
{
	return (struct flow){ ip->version_ihl | ip->ttl << 16 | (u64)ip->source << 32, ip->destination };
}

static __always_inline struct flow host_pair(struct flow flow)
{
	return (struct flow){ flow.first & 0xFFFFFFFF00FF00FF, flow_destination(flow) };
}

/* The same flow on the next link, if its TTL is above 1. */
static __always_inline struct flow downstream(struct flow flow)
{
	return (struct flow){ flow.first - ONE_TTL, flow.second };
}

/* A DHCP client on this host reads its offer from a packet socket, before it has the address. */
static __always_inline int is_for_dhcp_client(struct flow flow)
{
	return flow_destination_port(flow) == bpf_htons(DHCP_CLIENT_PORT) && flow_protocol(flow) == UDP;
}

/* Spreads every bit of `word` over the high half, as `mix` in router.rs. */
static __always_inline u64 mix(u64 word)
{
	word = (word ^ word >> 32) * 0x9E3779B97F4A7C15;
	return (word ^ word >> 32) * 0x9E3779B97F4A7C15;
}
