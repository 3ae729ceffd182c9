/*
 * Finds a VLAN tag that is beside the frame, where a veth's peer leaves it with `txvlan on`.
 *
 * Only a program that is bound to its device may ask, and only since Linux 6.8. So each program has
 * a second build, for veth. A NIC is told to leave its tags in the frame instead.
 */
#pragma once
#include "kernel.h"

#ifdef FOR_VETH
/* The kernel offers its functions only to programs whose licence is compatible with the GPL. */
char licence[] SEC("license") = "Dual MIT/GPL";

extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, u16 *protocol, u16 *control)
	__attribute__((section(".ksyms")));

/*
 * The verifier adds instructions to a program, and moves the program if it outgrows its pages. Before
 * Linux 7.3.6 a device keeps the old address of a program that is bound to it, and the kernel crashes
 * when that device is deleted. This dead code prevents the move: the verifier removes it before it
 * adds anything, and the pages stay. Loading fails if it was too little.
 */
static __always_inline void leave_room_to_grow(void)
{
	asm volatile("r0 = 0\n"
		     "if r0 == 0 goto 1f\n"
		     ".rept 4096\n"
		     "r0 = 0\n"
		     ".endr\n"
		     "1:" ::: "r0");
}

static __always_inline bool has_hidden_tag(struct xdp_md *ctx)
{
	u16 protocol = 0, control = 0;
	leave_room_to_grow();
	return bpf_xdp_metadata_rx_vlan_tag(ctx, &protocol, &control) == 0;
}
#else
#define has_hidden_tag(ctx) 0
#endif
