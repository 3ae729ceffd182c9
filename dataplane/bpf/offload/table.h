/* Lookups in the flow table. layout.h describes its keys, and offload/table.rs writes it. */
#pragma once
#include "packet.h"

/* A flow as a key. `kind` is one of the KEY_ constants, plus a port if it takes one. */
static __always_inline struct flow table_key(u32 kind, struct flow flow)
{
	return (struct flow){ (flow.header_source & ~0xFFull) | kind, flow.destination_ports };
}

static __always_inline bool has_key(const struct slot *slot, struct flow key)
{
	if (slot->header_source != key.header_source)
		return false;
	/* The control thread writes that word last, so the rest of the slot must be read after it. */
	smp_rmb();
	return slot->destination_ports == key.destination_ports;
}

static __always_inline struct slot *chained_slot(u32 number)
{
	void *segment = array_lookup(&chained_slots, (number - 1) / SEGMENT_SLOTS);
	return segment ? array_lookup(segment, (number - 1) % SEGMENT_SLOTS) : NULL;
}

/* The number of the slot that has this key, in the chain that starts at `number`; or zero. */
__noinline u32 search_chain(u32 number, u64 header_source, u64 destination_ports)
{
	for (int step = 0; step < MAX_CHAIN; step++) {
		const struct slot *slot = number ? chained_slot(number) : NULL;
		if (!slot)
			break;
		if (has_key(slot, (struct flow){ header_source, destination_ports }))
			return number;
		number = slot->next;
	}
	return 0;
}

static __always_inline struct slot *find_slot(const struct node *node, struct flow key)
{
	u32 hash = mix(key.header_source ^ mix(key.destination_ports ^ node->table_seed)) >> 32;
#pragma unroll
	for (u32 way = 0; way < SLOT_WAYS; way++) {
		struct slot *slot = array_lookup(&slots, (hash & node->slot_mask) ^ way);
		if (slot && has_key(slot, key))
			return slot;
	}
	const volatile u64 *head = array_lookup(&chain_heads, hash & node->chain_mask);
	u32 number = head ? *head : 0;
	if (!number || !(number = search_chain(number, key.header_source, key.destination_ports)))
		return NULL;
	return chained_slot(number);
}

/* The counts of a synonymous flow label. */
static __always_inline struct slot *find_sfl(const struct node *node, u32 kind, u32 sfl)
{
	return find_slot(node, (struct flow){ kind, sfl });
}

static __always_inline u32 action_port(u64 action) { return (action >> ACTION_PORT_SHIFT) % PORTS; }
static __always_inline u32 action_type(u64 action) { return (action >> ACTION_TYPE_SHIFT & 3) - 1; }
