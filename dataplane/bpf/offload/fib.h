/* Routing lookups, as in engine/router.rs, and the decisions that bindings keep, as in fib.rs. */
#pragma once
#include "table.h"

/*
 * A decision is where routing sent a flow. It is one word, so that it is read and written
 * atomically. Zero has an MTU of zero, so no datagram follows it.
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

/* `read_link` adds these bits to a link, so that a result is never zero and needs no second read. */
enum { LINK_WATCHED_BIT = 62, LINK_READ_BIT = 63 };

static __always_inline u32 link_port(u64 link) { return (link >> LINK_PORT_SHIFT) % PORTS; }
static __always_inline bool is_resolved(u64 link) { return link >> LINK_RESOLVED_BIT & 1; }
static __always_inline bool is_peer(u64 link) { return link >> LINK_PEER_BIT & 1; }
static __always_inline bool is_watched(u64 link) { return link >> LINK_WATCHED_BIT & 1; }
static __always_inline u32 link_framing(u64 link) { return link >> LINK_IPV4_BIT & 1 ? FRAMING_IPV4 : FRAMING_88B5; }

/* The link that a decision leads to, or zero if the decision no longer holds. */
static __always_inline u64 read_link(u64 decision)
{
	const struct adjacency *adjacency = array_lookup(&adjacencies, decision_adjacency(decision));
	if (!adjacency)
		return 0;
	/*
	 * When an adjacency passes to another neighbour, the control thread writes the epoch and then
	 * the link. Reading them in the other order never pairs the new link with the old epoch.
	 */
	u64 link = adjacency->link | (u64)adjacency->watched << LINK_WATCHED_BIT | 1ull << LINK_READ_BIT;
	smp_rmb();
	return stamp(adjacency) == decision >> 32 ? link : 0;
}

/* As `read_link`, and also zero if the datagram is too long for the decision's MTU. */
static __always_inline u64 follow(u64 decision, u32 total_length)
{
	return total_length <= decision_mtu(decision) ? read_link(decision) : 0;
}

/*
 * An entry of the trie's page that starts at `base`. If there was no memory for that page, the
 * result is a route that does not exist, and so the packet goes to Linux.
 */
static __always_inline u32 prefix_entry(u32 base, u8 index)
{
	void *segment = array_lookup(&prefixes, base / PAGE_LENGTH / SEGMENT_PAGES % PREFIX_SEGMENTS);
	const struct prefix_page *page = segment ? array_lookup(segment, base / PAGE_LENGTH % SEGMENT_PAGES) : NULL;
	return page ? page->entries[index] : ROUTES;
}

/* The number of an address's route, by longest-prefix match in strides of 16, 8 and 8 bits. */
static __always_inline u32 longest_match(const struct node *node, u32 address)
{
	u32 entry = prefix_entry((u8)address * PAGE_LENGTH, address >> 8);
	if (entry >> ENTRY_PAGE_BIT)
		entry = prefix_entry(entry, address >> 16);
	if (entry >> ENTRY_PAGE_BIT)
		entry = prefix_entry(entry, address >> 24);
	return entry ? entry % (1 << ENTRY_ROUTE_BITS) : node->default_route;
}

static __always_inline bool is_martian(u32 address)
{
	u8 first_byte = address;
	return first_byte == 0 || first_byte == 127 || first_byte >= 224;
}

/* Whether datagrams for this address take the path that Linux chooses among several. */
__noinline int is_chosen_by_linux(u32 destination)
{
	const struct node *node = array_lookup(&node_map, 0);
	if (!node || node->multipath_hash != MULTIPATH_BY_LINUX)
		return false;
	const struct route *route = array_lookup(&routes, longest_match(node, destination));
	return route && route->kind == ROUTE_MULTIPATH;
}

/*
 * Whether an ICMP message of this type quotes a datagram. On a multipath route, Linux chooses its
 * path by that datagram, so that it reaches the server that sent it.
 */
static __always_inline bool is_icmp_error(u8 type)
{
	/* Destination Unreachable, Source Quench, Redirect, Time Exceeded and Parameter Problem. */
	return type < 16 && (1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12) >> type & 1;
}

/* The path of a multipath route that Linux takes for a host pair, or zero if that is not known. */
__noinline u64 path_of_linux(u32 route, u32 source, u32 destination)
{
	const struct multipath *multipath = bpf_map_lookup_elem(&multipaths, &route);
	const struct node *node = array_lookup(&node_map, 0);
	const struct slot *choice = node ? find_slot(node, (struct flow){ KEY_PATH_CHOICE | (u64)source << 32, destination }) : NULL;
	if (!multipath || !choice)
		return 0;
	u64 chosen = choice->value;
	const struct share *share = multipath->shares;
	for (u32 index = 0; index < PATHS; index++, share++) {
		barrier_var(share);
		if ((share->path & ~(0xFFFFull << PATH_MTU_SHIFT)) == chosen)
			return index < multipath->paths ? share->path : 0;
	}
	return 0;
}

/* Our own choice: each path gets a share of the hash's range, by its weight. Zero if there is none. */
__noinline u64 path_by_hash(u32 route, u64 header_source, u64 destination_ports)
{
	const struct multipath *multipath = bpf_map_lookup_elem(&multipaths, &route);
	const struct node *node = array_lookup(&node_map, 0);
	if (!multipath || !node)
		return 0;
	struct flow flow = { header_source, destination_ports };
	if (node->multipath_hash != MULTIPATH_BY_PORTS)
		flow = host_pair(flow);
	/* The shift drops the version, TOS and TTL, which must not move a connection. */
	u64 hash = mix(mix(flow.header_source >> 24 ^ (u64)multipath->salt << 32) ^ flow.destination_ports);
	u64 point = (hash >> 32) * multipath->weights >> 32;
	const struct share *share = multipath->shares;
	for (int left = PATHS; left; left--, share++) {
		barrier_var(share);
		if (point < share->end)
			return share->path;
	}
	return 0;
}

/* Zero if the source may send through our port. Otherwise the counter that says why not. */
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

/* The lookups of `next_hop`, which discards the result if a change overlapped them. */
static __always_inline s64 look_up(struct node *node, struct flow flow)
{
	u32 id = longest_match(node, flow_destination(flow));
	const struct route *route = array_lookup(&routes, id);
	if (!route)
		return -TO_KERNEL_OTHER_ROUTE;
	u32 kind = route->kind;
	u64 path = route->path;
	if (unlikely(kind == ROUTE_MULTIPATH)) {
		if (node->multipath_hash == MULTIPATH_BY_LINUX) {
			if (!(path = path_of_linux(id, flow_source(flow), flow_destination(flow))))
				return -TO_KERNEL_MULTIPATH;
		} else if (!(path = path_by_hash(id, flow.header_source, flow.destination_ports))) {
			return -TO_KERNEL_NO_ROUTE;
		}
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
		const u32 *found = bpf_map_lookup_elem(&on_link, &(struct neighbour_key){ port, flow_destination(flow) });
		neighbour = found ? *found : NEIGHBOURS;
	}
	const struct adjacency *adjacency = array_lookup(&adjacencies, neighbour);
	if (!adjacency)
		return -TO_KERNEL_NO_NEIGHBOUR;
	return (u64)stamp(adjacency) << 32 | (u64)(u16)(mtu < link_mtu ? mtu : link_mtu) << 16 | neighbour;
}

/*
 * Routes a unicast flow. Returns a decision or, negated, the counter that says why Linux must see it.
 *
 * The control thread reuses trie pages, route numbers and neighbour numbers at once. So a lookup
 * that overlaps a change could end at another prefix's next hop, and the seqlock discards it.
 */
static __always_inline s64 next_hop(struct node *node, struct flow flow)
{
	u64 sequence = node->routing_sequence;
	smp_rmb();
	s64 decision = look_up(node, flow);
	smp_rmb();
	return sequence & 1 || sequence != node->routing_sequence ? -TO_KERNEL_ROUTE_CHANGING : decision;
}

/* A decision for a binding to keep, or zero. */
__noinline u64 decide(u64 header_source, u64 destination_ports)
{
	struct node *node = array_lookup(&node_map, 0);
	s64 decision = node ? next_hop(node, (struct flow){ header_source, destination_ports }) : 0;
	return decision < 0 ? 0 : decision;
}

/* Tells the control thread that a watched neighbour is in use. */
__noinline int report_use(u32 neighbour)
{
	struct adjacency *adjacency = array_lookup(&adjacencies, neighbour);
	struct report report = { .kind = REPORT_NEIGHBOUR_USED, .neighbour = neighbour };
	if (!adjacency)
		return 0;
	/* The flag is cleared before the report, since the control thread's answer may set it again. */
	adjacency->watched = 0;
	if (bpf_ringbuf_output(&reports, &report, sizeof report, 0))
		adjacency->watched = 1;
	return 0;
}
