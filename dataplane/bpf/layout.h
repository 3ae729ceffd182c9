/*
 * The layout of every map that the forwarding programs share with the control thread. The build
 * generates the Rust side from this file.
 *
 * Addresses, ports and labels are in the byte order of the wire. A MAC address is the low 48 bits
 * of a word.
 */
#pragma once
#include "counters.h"
#include "kernel.h"

/* Limits. Beyond NEIGHBOURS, ROUTES or PATHS, Linux forwards. */
enum {
	PORTS = 32,
	QUEUES = 256,
	ADDRESSES = 1 << 16,
	NEIGHBOURS = 1 << 16,
	ROUTES = 1 << 16,
	PATHS = 128,
	MARKS = 16,
	SFLS = 1 << 17,
};

/* ---- Ports, and what holds for the whole node ---- */

enum {
	/* Until this is set, everything goes to Linux. */
	PORT_ACTIVE = 1 << 0,
	PORT_SFL = 1 << 1,
	/* A sender on this machine may leave TCP and UDP checksums for a device to finish. */
	PORT_PARTIAL_CHECKSUMS = 1 << 2,
	PORT_UP = 1 << 3,
	PORT_FORWARDING = 1 << 4,
	PORT_RP_STRICT = 1 << 5,
	PORT_RP_LOOSE = 1 << 6,
	PORT_SEND_REDIRECTS = 1 << 7,
	PORT_ATM = 1 << 8,
	PORT_HAS_PEER = 1 << 9,
	/* Its driver can send frames that XDP redirects to it. */
	PORT_TAKES_REDIRECTS = 1 << 10,
	PORT_MARKING = 1 << 11,
};

enum { KNOWN_BITS_LOG = 12, KNOWN_WORDS = (1 << KNOWN_BITS_LOG) / 64 };
enum { KNOWN_MULTIPLIER = 0x61C88647 };

/* What goes to `responder` for the prefix leaves under `sfl`. Unused while that is zero. */
struct mark {
	shared_u32 sfl, prefix_length, network, netmask;
	shared_u64 responder;
};

/* Why a transit datagram was Linux's at first sight. */
enum { PASSED_OPTIONS, PASSED_SCTP, PASSED_SEGMENTS, PASSED_REASONS };

struct port {
	shared_u32 flags, mtu, max_length;
	shared_u64 mac;
	/* All ones without a peer, which is no MAC address. */
	shared_u64 peer;
	/* Outgoing bindings by flow type, which spares lookups that must miss. */
	shared_u32 bindings[3];
	/* A bit for each hash of an address in `addresses`, which spares most packets that lookup. */
	shared_u64 known[KNOWN_WORDS];
	struct mark marks[MARKS];
	shared_u64 passed[PASSED_REASONS];
	/* To a power of two, so that finding a port is a shift. */
	shared_u64 unused[7];
};

/* The values of `addresses`. */
enum { ADDRESS_LOCAL = 1, ADDRESS_GROUP = 2 };

/* The entries of `policy.services`. */
enum { SERVICE_NEVER = 1, SERVICE_ALWAYS = 2 };

struct policy {
	/* Zero packets: there is no policy yet. The window is in ticks. */
	shared_u32 packets, window, host_pairs, set_mask;
	shared_u64 seeds[2];
	/* By TCP or UDP port. */
	shared_u8 services[1 << 16];
};

enum { TRACE_ON = 1, TRACE_LABEL = 2, TRACE_PROTOCOL = 4, TRACE_SERVICE = 8 };

struct trace_filter {
	shared_u32 flags, ports, network, netmask, label, protocol, service;
};

struct node {
	/* Odd while routing is being changed. No decision is kept that was made meanwhile. */
	shared_u64 changes;
	shared_u32 now, default_route, multipath_by_ports, type1_bindings, slot_mask;
	struct trace_filter trace;
	struct port ports[PORTS];
};

/* ---- Routing ---- */

/* A copy of `PrefixTable`, whose root is the first 256 pages. */
enum { PAGE_LENGTH = 256, SEGMENT_PAGES = 4096, PREFIX_SEGMENTS = 2048 };
enum { ENTRY_PAGE_BIT = 31, ENTRY_ROUTE_BITS = 25 };

struct prefix_page {
	shared_u32 entries[PAGE_LENGTH];
};

enum { ROUTE_REJECT, ROUTE_LOCAL, ROUTE_OTHER, ROUTE_PATH, ROUTE_MULTIPATH };
/* A path is one word: its port and MTU, above its gateway or ON_LINK. */
enum { PATH_MTU_SHIFT = 32, PATH_PORT_SHIFT = 48, ON_LINK = 1 << 30 };

struct route {
	/* `ports` has a bit for the port of each path. */
	shared_u32 kind, ports;
	/* For ROUTE_PATH. */
	shared_u64 path;
};

/* `end` is the sum of the weights of this path and those before it. */
struct share {
	u64 end, path;
};

/* By route. */
struct multipath {
	struct share shares[PATHS];
	u32 salt, weights;
};

/* Names an on-link neighbour by its address, or an SFL by its label. */
struct port_key {
	u32 port, value;
};

/* The bits of `adjacency.link` above the MAC address. It is one word, so that it changes at once. */
enum { LINK_PORT_SHIFT = 48, LINK_RESOLVED_BIT = 56, LINK_PEER_BIT = 57 };

/* By neighbour. */
struct adjacency {
	shared_u64 link;
	shared_u32 epoch, watched;
};

/* ---- Bindings ---- */

/* A flow identifier, as `FlowId::words`. */
struct flow {
	u64 first, second;
};

/* The bits of `binding.action` above the outgoing label. Zero: the label is not bound here. */
enum { ACTION_PORT_SHIFT = 32, ACTION_TYPE_SHIFT = 40 };
enum { ACTION_BOUND_BIT = 48, ACTION_SWAP_BIT = 49, ACTION_WHOLE_PAIR_BIT = 50 };
/* A segment for each VPI. */
enum { VPIS = 1 << 12, VCIS = 1 << 16 };

/* An incoming label, in one cache line. The program writes `decision` and the counts. */
struct binding {
	shared_u64 action, decision, first, second, packets, bytes, used_at, unused;
};

struct usage {
	u64 packets, bytes;
};

/*
 * An outgoing label. Its key is the flow, with the port in place of the version and IHL. Only the
 * latest binding of a Type 1 flow has the flow itself as its key, and is found without routing.
 */
struct flow_entry {
	u64 decision;
	struct usage usage;
	u32 label, port;
};

/*
 * A Type 1 flow's latest binding goes in one of the SLOT_WAYS slots that its hash names, if one is
 * free, and only otherwise in the hash map. A slot is one cache line, where the map takes three.
 */
enum { MAX_SLOTS = 1 << 18, SLOT_WAYS = 2 };

/* Free while `first` is zero. From `decision` on, it is a `flow_entry`. */
struct flow_slot {
	shared_u64 first, second, decision, packets, bytes;
	shared_u32 label, port;
	shared_u64 unused[2];
};

/* ---- What the program tells the control thread ---- */

/* For each CPU. */
struct statistics {
	u64 counters[COUNTERS];
	struct usage received[PORTS], sent[PORTS];
	/* Where the last frame left, for a trace. */
	u64 last_port;
};

enum { REPORT_FLOW, REPORT_NEIGHBOUR_USED };
enum { REPORT_RING_BYTES = 1 << 19, TRACE_RING_BYTES = 1 << 22 };

struct report {
	u32 kind, port, neighbour, unused;
	struct flow flow;
};

enum { SNAP_LENGTH = 1600 };
enum { EXIT_NONE, EXIT_KERNEL, EXIT_PORT, EXIT_RELAY };

struct trace {
	/* `moved` has a bit for each counter. `action` and `flow` are those of the frame's label. */
	u64 time, moved, action;
	struct flow flow;
	u32 port, exit, out_port, arrived_length, left_length, unused;
	u8 arrived[SNAP_LENGTH], left[SNAP_LENGTH];
};

/* A trace that is being recorded, and the counters as they were when its packet arrived. */
struct trace_in_hand {
	struct trace trace;
	u64 counters_before[COUNTERS];
};

/* The most bytes that older kernels let bpf_csum_diff sum in one call. */
enum { PIECE = 512 };

struct piece {
	u32 words[PIECE / 4];
};

/*
 * A finished frame that a worker is to send has this in place of its source address, and then the
 * port. A group address is never a frame's real source.
 */
enum { RELAY_MARK = 0xFF };
