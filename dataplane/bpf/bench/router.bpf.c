/*
 * The benchmark's XDP router: asks Linux's own tables for each datagram's next hop, and redirects
 * it there. Like most of its kind it verifies no checksum and counts nothing.
 */
#include "kernel.h"

#include <linux/if_ether.h>
#include <linux/ip.h>

/* The kernel offers bpf_fib_lookup only to programs whose licence is compatible with the GPL. */
char _license[] SEC("license") = "Dual MIT/GPL";

/* The kernel's own headers leave this one to the C library. */
#define AF_INET 2

/* The interfaces to send on, by their index. The process sizes and writes it. */
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
} devices SEC(".maps");

/* Without a known alignment, the compiler would copy byte by byte. */
static __always_inline void copy_mac(void *to, const void *from)
{
	__builtin_memcpy(__builtin_assume_aligned(to, 2), __builtin_assume_aligned(from, 2), ETH_ALEN);
}

SEC("xdp") int router(struct xdp_md *ctx)
{
	struct ethhdr *ethernet = frame_start(ctx, ETH_HLEN + sizeof(struct iphdr));
	if (!ethernet || ethernet->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	struct iphdr *ip = (void *)(ethernet + 1);
	if (ip->version != 4 || ip->ihl != sizeof(*ip) / 4 || ip->ttl < 2)
		return XDP_PASS;

	/* The answer replaces `ifindex`, and fills in the MAC addresses. */
	struct bpf_fib_lookup route;
	__builtin_memset(&route, 0, sizeof(route));
	route.family = AF_INET;
	route.l4_protocol = ip->protocol;
	route.tot_len = bpf_ntohs(ip->tot_len);
	route.ifindex = ctx->ingress_ifindex;
	route.tos = ip->tos;
	route.ipv4_src = ip->saddr;
	route.ipv4_dst = ip->daddr;
	if (bpf_fib_lookup(ctx, &route, sizeof(route), 0) != BPF_FIB_LKUP_RET_SUCCESS)
		return XDP_PASS;

	/* RFC 1624, equation 3. The TTL is the low byte of its word as this machine reads it. */
	u32 sum = (u16)~ip->check + (u16)~1;
	ip->check = ~(sum + (sum >> 16));
	ip->ttl--;
	copy_mac(ethernet->h_dest, route.dmac);
	copy_mac(ethernet->h_source, route.smac);
	return bpf_redirect_map(&devices, route.ifindex, XDP_DROP);
}
