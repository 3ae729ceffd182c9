/* Ethernet and IPv4 headers, and the Internet checksum. Values are in the byte order of the wire. */
#pragma once
#include "kernel.h"
#include "wire.h"

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

/* `PORTS_LEN` is the two ports with which a TCP or UDP header starts. */
enum { IP_HLEN = sizeof(struct iphdr), UDP_HLEN = sizeof(struct udphdr), TCP_HLEN = 20, PORTS_LEN = 4 };
/* The first byte of an IPv4 header without options. */
enum { NO_OPTIONS = 0x45 };
/* More Fragments and Fragment Offset. */
enum { FRAGMENT_BITS = 0x3FFF };
enum { TCP_FLAGS_OFFSET = 13, TCP_FIN = 0x01, TCP_SYN = 0x02, TCP_RST = 0x04, TCP_ACK = 0x10, TCP_URG = 0x20 };

/* A synonymous flow label is one MPLS stack entry. GAL is the label of the control channel. */
enum { SFL_LEN = 4, MPLS_LABEL_SHIFT = 12, BOTTOM_OF_STACK = 0x100, GAL = 13 };

/* What follows the Ethernet header. */
static __always_inline void *body(const struct ethhdr *eth)
{
	return (void *)(eth + 1);
}

/* What follows an IPv4 header without options. */
static __always_inline u8 *transport(const struct iphdr *ip)
{
	return (u8 *)(ip + 1);
}

static __always_inline u8 version_ihl(const struct iphdr *ip)
{
	return *(const u8 *)ip;
}

static __always_inline u64 mac_at(const u8 *at)
{
	return *(const u32 *)at | (u64) * (const u16 *)(at + 4) << 32;
}

static __always_inline bool is_to_group(const struct ethhdr *eth)
{
	return eth->h_dest[0] & 1;
}

/* Writes the header in two overlapping words. The high 16 bits of `destination` may be anything. */
static __always_inline void set_ethhdr(struct ethhdr *eth, u64 destination, u64 source, u16 ether_type)
{
	*(u64 *)eth->h_dest = destination;
	*(u64 *)eth->h_source = source | (u64)bpf_htons(ether_type) << 48;
}

/* Whether a protocol is one of the control thread's, which are never forwarded here. */
static __always_inline bool is_control(u8 protocol)
{
	return protocol == IPPROTO_IFMP || protocol == IPPROTO_FANP;
}

static __always_inline bool has_options(const struct iphdr *ip)
{
	return version_ihl(ip) >> 4 == 4 && version_ihl(ip) > NO_OPTIONS;
}

static __always_inline bool is_fragment(const struct iphdr *ip)
{
	return ip->frag_off & bpf_htons(FRAGMENT_BITS);
}

static __always_inline bool is_multicast(u32 address)
{
	return (address & 0xF0) == 0xE0;
}

/* Whether the datagram is unfragmented TCP or UDP with both ports, which Flow Type 1 can name. */
static __always_inline bool has_ports(const struct iphdr *ip)
{
	return (ip->protocol == IPPROTO_UDP || ip->protocol == IPPROTO_TCP) && !is_fragment(ip) &&
	       bpf_ntohs(ip->tot_len) >= IP_HLEN + PORTS_LEN;
}

/* Turns a plain sum of words, of less than 48 bits, into their one's complement sum. */
static __always_inline u16 csum_fold(u64 sum)
{
	sum = (sum & 0xFFFF) + (sum >> 16);
	u32 rest = (sum & 0xFFFF) + (sum >> 16);
	return (rest + (rest >> 16 | rest << 16)) >> 16;
}

static __always_inline bool is_checksum_right(const struct iphdr *ip)
{
	const u32 *words = (const u32 *)ip;
	return csum_fold((u64)words[0] + words[1] + words[2] + words[3] + words[4]) == 0xFFFF;
}

/* The header checksum after a change of the TTL, by RFC 1624. */
static __always_inline u16 checksum_for_ttl(u16 checksum, u8 old, u8 new)
{
	u32 sum = (u16)~checksum + (u16)~old + new;
	return ~((sum + (sum >> 16 | sum << 16)) >> 16);
}

static __always_inline void ip_decrease_ttl(struct iphdr *ip)
{
	ip->check = checksum_for_ttl(ip->check, ip->ttl, ip->ttl - 1);
	ip->ttl--;
}
