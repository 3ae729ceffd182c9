/*
 * Every map of the two forwarding programs, with who writes it and who reads it. layout.h has the
 * keys and values.
 *
 * Each port has its own copy of a program. With offload, the copies share all maps but `addresses`,
 * `sockets`, `passed` and `labels`. The control thread reaches a BPF_F_MMAPABLE array through
 * shared memory, and any other map by system call.
 *
 * The control thread can be paused between any two writes, and a packet between any two reads. So
 * each section says what keeps a packet from using a mixture of old and new.
 */
#pragma once
#include "layout.h"

/* ---- Both programs ---- */

/* The ports' settings and the node's. The control thread writes it; every packet reads it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct node);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} node_map SEC(".maps");

/*
 * This host's addresses and the port's multicast groups. The control thread writes it; a packet
 * reads it if `port.known` has its destination's bit.
 */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, ADDRESSES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} addresses SEC(".maps");

/*
 * The workers' AF_XDP sockets, by receive queue. The control thread writes it; the kernel reads it
 * for each frame that goes to a worker.
 */
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, QUEUES);
} sockets SEC(".maps");

/* The transit frames that the port left to Linux. Packets write it; the control thread reads it. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, u32);
	__type(value, struct passed);
	__uint(max_entries, 1);
} passed SEC(".maps");

#ifdef OFFLOAD

/*
 * ---- Routing ----
 *
 * The control thread writes these maps within the seqlock `node.routing_sequence`. A packet that is
 * routed reads them, and goes to Linux if a write overlapped its reads.
 */

/* The trie for the longest-prefix match, in segments that are added as the table grows. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, PREFIX_SEGMENTS);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, sizeof(u32));
		__uint(value_size, sizeof(struct prefix_page));
		__uint(max_entries, SEGMENT_PAGES);
		__uint(map_flags, BPF_F_MMAPABLE);
	});
} prefixes SEC(".maps");

/* What each prefix leads to, by the route number that the trie holds. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct route);
	__uint(max_entries, ROUTES);
	__uint(map_flags, BPF_F_MMAPABLE);
} routes SEC(".maps");

/* The paths of each multipath route, by its number. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, u32);
	__type(value, struct multipath);
	__uint(max_entries, ROUTES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} multipaths SEC(".maps");

/* The number of each neighbour, by its port and address, for routes without a gateway. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, struct neighbour_key);
	__type(value, u32);
	__uint(max_entries, NEIGHBOURS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} on_link SEC(".maps");

/*
 * How to reach each neighbour, by its number. Labelled packets read it too, and a packet clears
 * `watched` when it reports the neighbour's use.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct adjacency);
	__uint(max_entries, NEIGHBOURS);
	__uint(map_flags, BPF_F_MMAPABLE);
} adjacencies SEC(".maps");

/*
 * Each port's interface. The kernel reads it for each redirect, which spares it a lookup by index.
 * It is a hash because older kernels refuse a DEVMAP to a program that is bound to a device.
 */
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, PORTS);
} devices SEC(".maps");

/*
 * ---- Bindings ----
 *
 * The control thread adds and removes entries, and packets read them and count in them. An entry is
 * published by the last write to it, and its memory is reused only after an RCU grace period. The
 * kernel's own hash maps would not do, because they reuse an element at once.
 */

/*
 * The port's incoming labels: an array of VCIs for each VPI in use. Each labelled packet reads it.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, VPIS);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, sizeof(u32));
		__uint(value_size, sizeof(struct binding));
		__uint(max_entries, VCIS);
		__uint(map_flags, BPF_F_MMAPABLE);
	});
} labels SEC(".maps");

/* The flow table's slots, by hash. Each push reads one or two. It is sized at start. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct slot);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} slots SEC(".maps");

/* The first slot of each chain, by hash. A packet reads it when `slots` misses. Sized at start. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, u64);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} chain_heads SEC(".maps");

/* The slots of all chains, in segments that come and go with the number of flows. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, CHAIN_SEGMENTS);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, sizeof(u32));
		__uint(value_size, sizeof(struct slot));
		__uint(max_entries, SEGMENT_SLOTS);
		__uint(map_flags, BPF_F_MMAPABLE);
	});
} chained_slots SEC(".maps");

/*
 * Nobody reads this map. The control thread's helper writes it for the side effect: the kernel waits
 * for an RCU grace period after each update of a map of maps.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__type(value, u32);
	__uint(max_entries, 1);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(key_size, sizeof(u32));
		__uint(value_size, sizeof(u64));
		__uint(max_entries, 1);
		__uint(map_flags, BPF_F_MMAPABLE);
	});
} grace SEC(".maps");

/* ---- Flows without a label ---- */

/* Which flows earn a label. The control thread writes it; the peer's plain packets read it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct policy);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
} policy_map SEC(".maps");

/*
 * The count of each such flow's packets. Only the programs use it: see detector.h. It is sized at start.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, u64);
	__uint(max_entries, 1);
} candidates SEC(".maps");

/* ---- What the programs write, and the control thread reads ---- */

/* The counters and each port's traffic. The programs also keep their clock here. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, u32);
	__type(value, struct statistics);
	__uint(max_entries, 1);
} statistics SEC(".maps");

/* A `struct report` for each event that the control thread should act on. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, REPORT_RING_BYTES);
} reports SEC(".maps");

/* A `struct trace` for each packet that `cutthru trace` follows. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, TRACE_RING_BYTES);
} traces SEC(".maps");

/* ---- Scratch space, too large for the stack. Only the programs use it. ---- */

/* The trace of the packet that this CPU is handling. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, u32);
	__type(value, struct open_trace);
	__uint(max_entries, 1);
} open_trace SEC(".maps");

/* A part of a frame, copied out so that it can be summed or moved. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, u32);
	__type(value, struct piece);
	__uint(max_entries, 1);
} pieces SEC(".maps");

#endif
