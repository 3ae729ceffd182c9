/* Keeps a connection with Linux until its firewall has let it through, as engine/gate.rs does. */
#pragma once
#include "clock.h"
#include "fib.h"

/* The bits of a link that name the neighbour: its MAC address and its port. */
#define LINK_NEIGHBOUR_MASK ((1ull << LINK_RESOLVED_BIT) - 1)

/*
 * Whether an unfragmented datagram of this Type 1 flow may leave by `link`. If so, it is counted.
 * `segment` has the offset of its TCP or UDP header in the frame, above its Total Length.
 */
__noinline int admit(struct xdp_md *ctx, u64 header_source, u64 destination_ports, u64 link, u32 segment)
{
	struct packet packet;
	struct flow flow = { header_source, destination_ports };
	u32 total_length = (u16)segment;
	bool is_tcp = flow_protocol(flow) == IPPROTO_TCP;
	if (!open_packet(&packet, ctx, 0) || total_length < IP_HLEN + (is_tcp ? TCP_HLEN : UDP_HLEN))
		return false;
	const struct ethhdr *eth = frame_start(ctx, ETH_HLEN);
	if (!eth)
		return false;
	u64 sender = mac_at(eth->h_source), flags = TCP_ACK;
	struct slot *admission = find_slot(packet.node, table_key(KEY_ADMISSION + own_port, flow));
	if (!admission)
		return false;
	if (is_tcp && bpf_xdp_load_bytes(ctx, (segment >> 16) + TCP_FLAGS_OFFSET, &flags, 1))
		return false;
	/* Linux must see the rest of a handshake that opens or closes the connection. */
	if (flags & (TCP_FIN | TCP_SYN | TCP_RST))
		admission->generation = 0;

	/* The control thread writes a new generation before the later time that goes with it. */
	if (!is_before(&packet, packet.node->gate_until))
		return false;
	smp_rmb();
	u32 generation = admission->generation;
	if (!generation || generation != packet.node->gate_generation || (flags & (TCP_ACK | TCP_URG)) != TCP_ACK ||
	    admission->sender != sender || admission->value != (link & LINK_NEIGHBOUR_MASK))
		return false;
	admission->packets++;
	admission->bytes += total_length;
	return true;
}

/* Whether there is no gate, or the datagram passes it. Only a Type 1 flow can pass. */
static __always_inline bool passes_gate(struct packet *packet, struct flow flow, u64 link, u32 transport_offset, u32 total_length)
{
	return !unlikely(packet->node->has_gate) ||
	       (flow_protocol(flow) &&
		admit(packet->ctx, flow.header_source, flow.destination_ports, link, transport_offset << 16 | total_length));
}
