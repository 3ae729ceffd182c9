/*
 * The keys and values of the maps that maps.h declares. The build generates the Rust side from this
 * file, so the programs and the control thread cannot disagree about them.
 *
 * Addresses, ports and labels are in the byte order of the wire. A MAC address is the low 48 bits
 * of a word. Times are nanoseconds since the node started.
 */
#pragma once
#include "counters.h"
#include "kernel.h"

/* Limits. Linux forwards the traffic of any neighbour, route or path beyond them. */
enum {
	PORTS = 32,
	QUEUES = 256,
	ADDRESSES = 1 << 16,
	NEIGHBOURS = 1 << 16,
	ROUTES = 1 << 16,
	PATHS = 128,
	MARKS = 16,
};

/* ---- Ports, and what holds for the whole node ---- */

/* The bits of `port.flags`. */
enum {
	/* Until this is set, every frame goes to Linux. */
	PORT_ACTIVE = 1 << 0,
	/* The port accepts synonymous flow labels. */
	PORT_SFL = 1 << 1,
	/* A sender on this machine may have left its TCP or UDP checksum for a device to finish. */
	PORT_PARTIAL_CHECKSUMS = 1 << 2,
	PORT_UP = 1 << 3,
	PORT_FORWARDING = 1 << 4,
	PORT_RP_STRICT = 1 << 5,
	PORT_RP_LOOSE = 1 << 6,
	PORT_SEND_REDIRECTS = 1 << 7,
	/* Unlabelled datagrams leave on the default channel, 0/15. */
	PORT_ATM = 1 << 8,
	PORT_HAS_PEER = 1 << 9,
	/* The port's driver can send frames that XDP redirects to it. */
	PORT_TAKES_REDIRECTS = 1 << 10,
	/* At least one of the port's `marks` is in use. */
	PORT_MARKING = 1 << 11,
	/* The program runs on a socket buffer, whose checksum and segmentation state it cannot see. */
	PORT_GENERIC = 1 << 12,
	/* The port's driver does not pad a short frame that XDP redirects to it. */
	PORT_NEEDS_PADDING = 1 << 13,
	/* No flow may pass the firewall's gate now, so Linux gets every unlabelled datagram at once. */
	PORT_GATE_SHUT = 1 << 14,
};

/* The size and the hash of `port.known`. */
enum { KNOWN_BITS_LOG = 12, KNOWN_WORDS = (1 << KNOWN_BITS_LOG) / 64 };
enum { KNOWN_MULTIPLIER = 0x61C88647 };

/*
 * A running measurement. Frames that go to the neighbour `responder`, for a destination within the
 * prefix, leave under the synonymous flow label `sfl`. The mark is unused while `sfl` is zero.
 */
struct mark {
	shared_u32 sfl, prefix_length, network, netmask;
	shared_u64 responder;
};

struct port {
	/* `max_length` is the longest frame that is surely one datagram, and not several segments. */
	shared_u32 flags, mtu, max_length;
	shared_u64 mac;
	/* The IFMP peer's MAC address. Without a peer all 64 bits are set, which matches no address. */
	shared_u64 peer;
	/* The number of outgoing bindings of each flow type. If one is zero, its lookup is skipped. */
	shared_u32 bindings[3];
	/* A Bloom filter with one hash over the map `addresses`. It spares most packets that lookup. */
	shared_u64 known[KNOWN_WORDS];
	struct mark marks[MARKS];
	/* Pads the size to a power of two, so that indexing the ports is a shift. */
	shared_u64 padding[10];
};

/* The values of the map `addresses`. */
enum { ADDRESS_LOCAL = 1, ADDRESS_GROUP = 2 };

/* Why a transit frame was left to Linux before any forwarding began. */
enum {
	PASSED_OPTIONS,
	PASSED_SCTP,
	PASSED_SEGMENTS,
	PASSED_PARTIAL,
	PASSED_SPLIT,
	PASSED_UNJUDGED,
	PASSED_REASONS
};

struct passed {
	u64 packets[PASSED_REASONS];
};

/* The bits of an entry of `policy.services`. */
enum { SERVICE_NEVER = 1, SERVICE_ALWAYS = 2 };

/* A flow earns a label with `packets` packets within `window` ticks. */
struct policy {
	/* While `packets` is zero there is no policy yet, and no flow is reported. */
	shared_u32 packets, window, host_pairs, set_mask;
	shared_u64 seeds[2];
	/* Indexed by TCP or UDP port. */
	shared_u8 services[1 << 16];
};

/* The bits of `trace_filter.flags`: whether a trace runs, and which of the optional fields count. */
enum { TRACE_ON = 1, TRACE_LABEL = 2, TRACE_PROTOCOL = 4, TRACE_SERVICE = 8 };

struct trace_filter {
	shared_u32 flags, ports, network, netmask, label, protocol, service;
};

/* The values of `node.multipath_hash`, as `MultipathHash` in engine/router.rs. */
enum { MULTIPATH_BY_ADDRESSES, MULTIPATH_BY_PORTS, MULTIPATH_BY_LINUX };

/* Packets only read this, so every CPU can keep it in its cache. */
struct node {
	/* From this time on no frame leaves under a label. See `Command::LabelDeadline`. */
	shared_u64 label_deadline;
	/* The flow table's hash key, and its two sizes, each less one. */
	shared_u64 table_seed;
	shared_u32 slot_mask, chain_mask;
	/* The number of outgoing Type 1 bindings on all ports. */
	shared_u32 type1_bindings;
	/* Whether only admitted flows are forwarded. See `Command::Gate`. */
	shared_u32 has_gate;
	struct trace_filter trace;
	shared_u32 reports_first_use;

	/* The routing maps' seqlock. It is odd while the control thread writes them. */
	shared_u64 routing_sequence;
	shared_u32 default_route, multipath_hash;
	/* Admissions of this generation count, until this time. */
	shared_u64 gate_generation, gate_until;
	/* When the node started, by the kernel's monotonic clock. */
	shared_u64 origin;
	/* Makes each port start a cache line. */
	shared_u64 padding[3];

	struct port ports[PORTS];
};

/* ---- Routing ---- */

/* The trie is a copy of `PrefixTable` in engine/prefixes.rs. Its root is the first 256 pages. */
enum { PAGE_LENGTH = 256, SEGMENT_PAGES = 4096, PREFIX_SEGMENTS = 2048 };
/* An entry has either this bit and the offset of a page, or a route's number in its low bits. */
enum { ENTRY_PAGE_BIT = 31, ENTRY_ROUTE_BITS = 25 };

struct prefix_page {
	shared_u32 entries[PAGE_LENGTH];
};

enum { ROUTE_REJECT, ROUTE_LOCAL, ROUTE_OTHER, ROUTE_PATH, ROUTE_MULTIPATH };

/*
 * A path is one word. Its low half is the gateway's neighbour number, or ON_LINK.
 *
 *     | Port 16 | MTU 16 | Gateway 32 |
 */
enum { PATH_MTU_SHIFT = 32, PATH_PORT_SHIFT = 48, ON_LINK = 1 << 30 };

struct route {
	/* `ports` has a bit for the port of each path, for the reverse-path filter. */
	shared_u32 kind, ports;
	/* The only path of a ROUTE_PATH. */
	shared_u64 path;
};

/* One path of a multipath route. `end` is the sum of its weight and those of the paths before it. */
struct share {
	u64 end, path;
};

struct multipath {
	struct share shares[PATHS];
	u32 salt, weights, paths, padding;
};

/* The key of the map `on_link`. */
struct neighbour_key {
	u32 port, address;
};

/*
 * A link is all that is needed to send to a neighbour. It is one word, so that it changes
 * atomically. LINK_IPV4_BIT says that its port sends labels in the IPv4 framing.
 *
 *     | Flags 8 | Port 8 | The neighbour's MAC address 48 |
 */
enum { LINK_PORT_SHIFT = 48, LINK_RESOLVED_BIT = 56, LINK_PEER_BIT = 57, LINK_IPV4_BIT = 58 };

struct adjacency {
	shared_u64 link;
	/*
	 * Incrementing `epoch` invalidates every cached routing decision that leads to this neighbour.
	 * While `watched` is set, the next packet that uses the neighbour reports it.
	 */
	shared_u32 epoch, watched;
};

/* ---- Bindings ---- */

/*
 * A flow identifier of RFC 1953, as `FlowId::words`. Fields that its type lacks are zero.
 *
 *     header_source      | Source 32 | Protocol 8 | TTL 8 | TOS 8 | Version, IHL 8 |
 *     destination_ports  | Destination port 16 | Source port 16 | Destination 32 |
 */
struct flow {
	u64 header_source, destination_ports;
};

/*
 * An action says what to do with a binding's frames. It is one word, so that it changes atomically,
 * and it is zero for a label that is not bound.
 *
 * It is made from an `OutLabel`, which is the two addresses of the IPv4 framing. The bits that are
 * the same in every `OutLabel` hold our own fields instead. Type is the flow type plus one. Type 2
 * has no use for Spare, and keeps ACTION_WHOLE_PAIR_BIT there.
 *
 *     | Adjustment 16 | Spare 8 | Type 2 | Swap 1 | Outgoing port 5 | Outgoing label 32 |
 */
enum { ACTION_PORT_SHIFT = 32, ACTION_SWAP_BIT = 37, ACTION_TYPE_SHIFT = 38 };
enum { ACTION_WHOLE_PAIR_BIT = 40 };

/* The map `labels` has a segment of VCIS bindings for each VPI. */
enum { VPIS = 1 << 12, VCIS = 1 << 16 };

/* An incoming label, in one cache line. Packets write `decision`, the counts and `used_at`. */
struct binding {
	shared_u64 action, decision, packets, bytes, used_at, header_source, destination_ports;
	/* For the control thread alone: the grace period after which the binding may be used again. */
	shared_u64 free_after;
};

/*
 * The flow table holds all that is found by hashing. A key is a flow whose version and IHL are
 * replaced by one of these constants. If the entry belongs to a port, the port's number is added.
 */
enum {
	/* An empty slot, and one that a packet may still be reading. No packet has these keys. */
	KEY_FREE = 0x00,
	KEY_RETIRED = 0x01,
	/* An outgoing binding, by its port. */
	KEY_BINDING = 0x20,
	/* The newest outgoing binding of a Type 1 flow, which a packet can find before it is routed. */
	KEY_NEWEST_BINDING = 0x45,
	/* A flow that may pass the gate, by the port that it arrives on. */
	KEY_ADMISSION = 0x60,
	/* The path that Linux takes for a host pair. */
	KEY_PATH_CHOICE = 0x80,
	/* The counts of a synonymous flow label, which is the key's second word. */
	KEY_SFL_SENT = 0xA0,
	KEY_SFL_RECEIVED = 0xC0,
};

/*
 * An entry goes in one of the SLOT_WAYS slots that its hash names, where a packet finds it with one
 * cache miss. If those are taken, it goes in a chain of at most MAX_CHAIN slots from other memory.
 */
enum { MAX_SLOTS = 1 << 18, SLOT_WAYS = 2, MAX_CHAIN = 16 };
enum { CHAIN_SEGMENTS = 1 << 10, SEGMENT_SLOTS = 1 << 16 };

/* An entry of the flow table, in one cache line. */
struct slot {
	shared_u64 header_source, destination_ports;
	/* A binding's action, an admission's link without flags, or a path choice's path without MTU. */
	shared_u64 value;
	shared_u64 decision, packets, bytes;
	/* Of an admission: the MAC address that its packets must come from, and its generation. */
	shared_u64 sender;
	shared_u32 generation;
	/* The next slot of a chain. Chained slots are numbered from 1, and 0 ends the chain. */
	shared_u32 next;
};

/* ---- What the programs tell the control thread ---- */

struct usage {
	u64 packets, bytes;
};

/* A CPU's last reading of the time. See clock.h. */
struct clock {
	u64 jiffies, latest, tick;
};

/* Each CPU has its own. */
struct statistics {
	struct clock clock;
	/* The port that this CPU's last frame left by, for a trace or a worker. */
	u64 last_port;
	u64 counters[COUNTERS];
	struct usage received[PORTS], sent[PORTS];
};

enum { REPORT_FLOW, REPORT_NEIGHBOUR_USED, REPORT_FIRST_USE, REPORT_PATH_WANTED };
enum { REPORT_RING_BYTES = 1 << 21, TRACE_RING_BYTES = 1 << 22 };

/* As `Report` in command.rs. Each kind fills in only the fields that it has there. */
struct report {
	u32 kind, port, neighbour, label;
	struct flow flow;
};

enum { SNAP_LENGTH = 1600 };
enum { EXIT_NONE, EXIT_KERNEL, EXIT_PORT, EXIT_RELAY };

struct trace {
	/*
	 * `time` is by the kernel's monotonic clock. `moved` has a bit for each counter that the packet
	 * added to. `action` and `flow` are those of the label that it arrived with.
	 */
	u64 time, moved, action;
	struct flow flow;
	u32 port, exit, out_port, arrived_length, left_length, padding;
	u8 arrived[SNAP_LENGTH], left[SNAP_LENGTH];
};

/* A trace that is being recorded, and the counters as they were when its packet arrived. */
struct open_trace {
	struct trace trace;
	u64 counters_before[COUNTERS];
};

/* The most bytes that older kernels let bpf_csum_diff sum in one call. */
enum { PIECE = 512 };

struct piece {
	u32 words[PIECE / 4];
};

/*
 * A finished frame that a worker is to send has these in place of its source address. RELAY_MARK
 * makes it a group address, which is never a frame's real source. The deadline is the frame's label
 * deadline, shifted right by RELAY_TIME_SHIFT, in this machine's byte order.
 *
 *     | RELAY_MARK 8 | Outgoing port 8 | Deadline 32 |
 */
enum { RELAY_MARK = 0xFF, RELAY_TIME_SHIFT = 20 };
