/* The frames on the wire, and the Internet checksum. Values are in the byte order of the wire. */
#pragma once
#include "kernel.h"

enum { IPV4 = 0x0800, IPV6 = 0x86DD, LABELLED = 0x88B5, MPLS = 0x8847 };
enum { TCP = 6, UDP = 17, IFMP = 101, FANP = 110, SCTP = 132 };
enum { NO_OPTIONS = 0x45, DHCP_CLIENT_PORT = 68 };
enum { TYPE0, TYPE1, TYPE2 };

enum { ETHERNET = 14, IP = 20, TRANSPORT_PORTS = 4, LABEL = 4, SFL = 4, LLC_SNAP = 8 };
enum { LABEL_BITS = 0x0FFFFFFF, DEFAULT_CHANNEL = 15 };
/* AA AA 03 00 00 00 08 00 */
#define LLC_SNAP_WORD 0x000800000003AAAAull
enum { MPLS_LABEL_SHIFT = 12, BOTTOM_OF_STACK = 0x100, GAL = 13 };

struct ethernet {
	u8 destination[6], source[6];
	u16 type;
};

struct ip {
	u8 version_ihl, tos;
	u16 total_length, identification, fragmentation;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
	/* Of TCP or UDP, if there are no options. */
	u16 source_port, destination_port;
};

/* RFC 1954's header for Flow Type 1. Type 2's is the first 12 bytes of `struct ip`. */
struct type1 {
	u16 total_length, identification, fragmentation, checksum;
};

enum { TYPE1_HEADER = sizeof(struct type1), TYPE2_HEADER = 12 };

/* What follows the Ethernet header. */
static __always_inline void *body(const struct ethernet *ethernet)
{
	return (void *)(ethernet + 1);
}

/* What follows the label. */
static __always_inline void *payload(const struct ethernet *ethernet)
{
	return (u8 *)body(ethernet) + LABEL;
}

static __always_inline u32 label_of(const struct ethernet *ethernet)
{
	return bpf_htonl(*(u32 *)body(ethernet)) & LABEL_BITS;
}

static __always_inline u64 mac_at(const u8 *at)
{
	return *(const u32 *)at | (u64) * (const u16 *)(at + 4) << 32;
}

static __always_inline void set_ethernet(struct ethernet *ethernet, u64 destination, u64 source, u16 type)
{
	*(u64 *)ethernet->destination = destination;
	*(u64 *)ethernet->source = source | (u64)bpf_htons(type) << 48;
}

static __always_inline int is_control(u8 protocol)
{
	return protocol == IFMP || protocol == FANP;
}

static __always_inline int is_fragment(const struct ip *ip)
{
	return ip->fragmentation & bpf_htons(0x3FFF);
}

static __always_inline int is_multicast(u32 address)
{
	return (address & 0xF0) == 0xE0;
}

/* Unfragmented TCP or UDP with both ports: what Flow Type 1 can name. */
static __always_inline int has_ports(const struct ip *ip)
{
	return (ip->protocol == UDP || ip->protocol == TCP) && !is_fragment(ip) &&
	       bpf_htons(ip->total_length) >= IP + TRANSPORT_PORTS;
}

/* How much shorter than the datagram its payload is. */
static __always_inline u32 bytes_saved(u32 type)
{
	return type == TYPE1 ? IP + TRANSPORT_PORTS - TYPE1_HEADER : type == TYPE2 ? IP - TYPE2_HEADER : 0;
}

/* Turns a plain sum of words, of less than 48 bits, into their one's complement sum. */
static __always_inline u16 fold(u64 sum)
{
	sum = (sum & 0xFFFF) + (sum >> 16);
	u32 rest = (sum & 0xFFFF) + (sum >> 16);
	return (rest + (rest >> 16 | rest << 16)) >> 16;
}

static __always_inline int is_checksum_right(const struct ip *ip)
{
	const u32 *words = (const u32 *)ip;
	return fold((u64)words[0] + words[1] + words[2] + words[3] + words[4]) == 0xFFFF;
}

/* RFC 1624, for a change of the TTL. */
static __always_inline u16 checksum_for_ttl(u16 checksum, u8 old, u8 new)
{
	u32 sum = (u16)~checksum + (u16)~old + new;
	return ~((sum + (sum >> 16 | sum << 16)) >> 16);
}

static __always_inline void decrement_ttl(struct ip *ip)
{
	ip->checksum = checksum_for_ttl(ip->checksum, ip->ttl, ip->ttl - 1);
	ip->ttl--;
}
