/* Routing lookups, as in router.rs, and the decisions that bindings keep, as in fib.rs. */
#pragma once
#include "flow.h"
#include "packet.h"

/*
 * A decision is one word, so that it is read and written at once. Zero has no MTU, so no datagram
 * follows it.
 *
 *     | 0 | Stamp 31 | MTU 16 | Adjacency 16 |
 */
static __always_inline u16 decision_adjacency(u64 decision) { return decision; }
static __always_inline u16 decision_mtu(u64 decision) { return decision >> 16; }

/* A decision holds for one epoch of its adjacency, and for packets from one port. */
static __always_inline u32 stamp(const struct adjacency *adjacency)
{
	return (adjacency->epoch * PORTS + own_port) & 0x7FFFFFFF;
}

static __always_inline u32 link_port(u64 link) { return (link >> LINK_PORT_SHIFT) % PORTS; }
static __always_inline int is_resolved(u64 link) { return link >> LINK_RESOLVED_BIT & 1; }
static __always_inline int is_peer(u64 link) { return link >> LINK_PEER_BIT & 1; }

/* The decision's adjacency, if it still holds and takes a datagram of this length. */
static __always_inline struct adjacency *follow(u64 decision, u32 total_length)
{
	struct adjacency *adjacency = array_lookup(&adjacencies, decision_adjacency(decision));
	int holds = adjacency && stamp(adjacency) == decision >> 32 && total_length <= decision_mtu(decision);
	return holds ? adjacency : 0;
}

/* An entry of the page that starts at `base`. Where memory was short, a route beyond ROUTES. */
static __always_inline u32 prefix_entry(u32 base, u8 index)
{
	void *segment = array_lookup(&prefixes, base / PAGE_LENGTH / SEGMENT_PAGES % PREFIX_SEGMENTS);
	const struct prefix_page *page = segment ? array_lookup(segment, base / PAGE_LENGTH % SEGMENT_PAGES) : 0;
	return page ? page->entries[index] : ROUTES;
}

static __always_inline u32 longest_match(const struct node *node, u32 address)
{
	u32 entry = prefix_entry((u8)address * PAGE_LENGTH, address >> 8);
	if (entry >> ENTRY_PAGE_BIT)
		entry = prefix_entry(entry, address >> 16);
	if (entry >> ENTRY_PAGE_BIT)
		entry = prefix_entry(entry, address >> 24);
	return entry ? entry % (1 << ENTRY_ROUTE_BITS) : node->default_route;
}

static __always_inline int is_martian(u32 address)
{
	u8 first = address;
	return first == 0 || first == 127 || first >= 224;
}

/* Each path gets a share of the hash's range. Returns the flow's, or zero if there is none. */
__noinline u64 choose_path(u32 route, u64 first, u64 second)
{
	const struct multipath *multipath = bpf_map_lookup_elem(&multipaths, &route);
	const struct node *node = array_lookup(&node_map, 0);
	if (!multipath || !node)
		return 0;
	struct flow flow = { first, second };
	if (!node->multipath_by_ports)
		flow = host_pair(flow);
	u64 hash = mix(mix(flow.first >> 24 ^ (u64)multipath->salt << 32) ^ flow.second);
	u64 point = (hash >> 32) * multipath->weights >> 32;
	const struct share *share = multipath->shares;
	for (int left = PATHS; left; left--, share++) {
		barrier_var(share);
		if (point < share->end)
			return share->path;
	}
	return 0;
}

/* Zero if the source may send through this port; otherwise the reason. */
static __always_inline u32 check_source(struct node *node, u32 source)
{
	u32 flags = port_by_id(node, own_port)->flags;
	if (!(flags & PORT_FORWARDING))
		return TO_KERNEL_NOT_FORWARDING;
	const struct route *back = array_lookup(&routes, longest_match(node, source));
	if (!back)
		return TO_KERNEL_OTHER_ROUTE;
	if (is_martian(source) || back->kind == ROUTE_LOCAL)
		return TO_KERNEL_MARTIAN;
	if (flags & PORT_RP_STRICT ? !(back->ports >> own_port & 1) : flags & PORT_RP_LOOSE && !back->ports)
		return TO_KERNEL_REVERSE_PATH;
	return 0;
}

/* A decision for a unicast flow or, negated, the reason why Linux must see it. */
__noinline s64 next_hop(u64 first, u64 second)
{
	struct flow flow = { first, second };
	struct node *node = array_lookup(&node_map, 0);
	if (!node)
		return -TO_KERNEL_OTHER_ROUTE;
	u32 id = longest_match(node, flow_destination(flow));
	const struct route *route = array_lookup(&routes, id);
	if (!route)
		return -TO_KERNEL_OTHER_ROUTE;
	u32 kind = route->kind;
	u64 path = route->path;
	if (unlikely(kind == ROUTE_MULTIPATH)) {
		if (!(path = choose_path(id, first, second)))
			return -TO_KERNEL_NO_ROUTE;
	} else if (kind != ROUTE_PATH) {
		return kind == ROUTE_LOCAL  ? -TO_KERNEL_LOCAL :
		       kind == ROUTE_REJECT ? -TO_KERNEL_NO_ROUTE :
					      -TO_KERNEL_OTHER_ROUTE;
	}
	if (is_martian(flow_destination(flow)))
		return -TO_KERNEL_MARTIAN;
	s64 refusal = check_source(node, flow_source(flow));
	if (refusal)
		return -refusal;

	u32 neighbour = path, mtu = (u16)(path >> PATH_MTU_SHIFT), port = path >> PATH_PORT_SHIFT;
	const struct port *out = port_by_id(node, port);
	u32 flags = out->flags, link_mtu = out->mtu;
	if (!(flags & PORT_UP))
		return -TO_KERNEL_OTHER_ROUTE;
	if (port == own_port && flags & PORT_SEND_REDIRECTS)
		return -TO_KERNEL_SAME_PORT;
	if (neighbour == ON_LINK) {
		const u32 *found = bpf_map_lookup_elem(&on_link, &(struct port_key){ port, flow_destination(flow) });
		neighbour = found ? *found : NEIGHBOURS;
	}
	const struct adjacency *adjacency = array_lookup(&adjacencies, neighbour);
	if (!adjacency)
		return -TO_KERNEL_NO_NEIGHBOUR;
	return (u64)stamp(adjacency) << 32 | (u64)(u16)(mtu < link_mtu ? mtu : link_mtu) << 16 | neighbour;
}

/* A decision that a binding may keep, or zero. */
__noinline u64 decide(u64 first, u64 second)
{
	struct node *node = array_lookup(&node_map, 0);
	if (!node)
		return 0;
	/* An old route with a new epoch would hold for ever. Adding zero is BPF's memory barrier. */
	u64 changes = __sync_fetch_and_add(&node->changes, 0);
	s64 decision = next_hop(first, second);
	return decision < 0 || changes & 1 || changes != __sync_fetch_and_add(&node->changes, 0) ? 0 : decision;
}

/* Tells the control thread that a watched neighbour is in use. */
static __always_inline void report_use(struct adjacency *adjacency, u32 neighbour)
{
	struct report report = { .kind = REPORT_NEIGHBOUR_USED, .neighbour = neighbour };
	/* Cleared first: the answer to the report may be to watch again. */
	adjacency->watched = 0;
	if (bpf_ringbuf_output(&reports, &report, sizeof report, 0))
		adjacency->watched = 1;
}
