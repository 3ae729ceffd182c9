/* Flow identifiers, as `FlowId` in shim-atm. Only a Type 1 flow has a protocol and ports. */
#pragma once
#include "../layout.h"
#include "headers.h"

enum { DHCP_CLIENT_PORT = 68 };

static __always_inline u8 flow_tos(struct flow flow) { return flow.header_source >> 8; }
static __always_inline u8 flow_ttl(struct flow flow) { return flow.header_source >> 16; }
static __always_inline u8 flow_protocol(struct flow flow) { return flow.header_source >> 24; }
static __always_inline u32 flow_source(struct flow flow) { return flow.header_source >> 32; }
static __always_inline u32 flow_destination(struct flow flow) { return flow.destination_ports; }
static __always_inline u16 flow_source_port(struct flow flow) { return flow.destination_ports >> 32; }
static __always_inline u16 flow_destination_port(struct flow flow) { return flow.destination_ports >> 48; }

/* The flow of a datagram that has ports. The destination and the ports lie side by side in it. */
static __always_inline struct flow type1_flow(const struct iphdr *ip)
{
	u32 header = *(const u16 *)ip | (u32) * (const u16 *)&ip->ttl << 16;
	return (struct flow){ header | (u64)ip->saddr << 32, *(const u64 *)&ip->daddr };
}

static __always_inline struct flow type2_flow(const struct iphdr *ip)
{
	return (struct flow){ version_ihl(ip) | ip->ttl << 16 | (u64)ip->saddr << 32, ip->daddr };
}

/* The Type 2 flow that contains this one. */
static __always_inline struct flow host_pair(struct flow flow)
{
	return (struct flow){ flow.header_source & 0xFFFFFFFF00FF00FF, flow_destination(flow) };
}

/* The same flow on the next link, where its TTL is one less. The TTL must not be zero. */
static __always_inline struct flow downstream(struct flow flow)
{
	return (struct flow){ flow.header_source - (1 << 16), flow.destination_ports };
}

/* A DHCP client on this host reads its offer from a packet socket, before it has the address. */
static __always_inline bool is_for_dhcp_client(struct flow flow)
{
	return flow_destination_port(flow) == bpf_htons(DHCP_CLIENT_PORT) && flow_protocol(flow) == IPPROTO_UDP;
}

/* Spreads every bit of `word` over the high half, as `mix` in engine/router.rs. */
static __always_inline u64 mix(u64 word)
{
	word = (word ^ word >> 32) * 0x9E3779B97F4A7C15;
	return (word ^ word >> 32) * 0x9E3779B97F4A7C15;
}
