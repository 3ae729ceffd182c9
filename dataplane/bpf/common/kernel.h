/* The kernel's and libbpf's headers, and the few idioms that every program here needs. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the maps' layout assumes a little-endian machine"
#endif

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s64 s64;

/* Fields of a map that is also mapped into the process. The Rust side sees these as atomics. */
typedef volatile u8 shared_u8;
typedef volatile u32 shared_u32;
typedef volatile u64 shared_u64;

#define READ_ONCE(place) (*(volatile typeof(place) *)&(place))
#define WRITE_ONCE(place, value) (*(volatile typeof(place) *)&(place) = (value))
#ifndef unlikely
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#endif

/*
 * Orders the loads before it and after it. x86 never reorders loads. BPF has no fence instruction,
 * so other machines get an atomic exchange, on a word that no other CPU touches.
 */
static __always_inline void smp_rmb(void)
{
#ifdef __TARGET_ARCH_x86
	barrier();
#else
	u64 word = 0;
	asm volatile("" : : "r"(__sync_lock_test_and_set(&word, 1)) : "memory");
#endif
}

/* Looks up an array by the value of its index. */
static __always_inline void *array_lookup(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

/*
 * The frame's first `size` bytes, or NULL if its first buffer is shorter. The verifier revokes the
 * pointer when the frame's start or end moves, and across any call that might move them.
 */
static __always_inline void *frame_start(struct xdp_md *ctx, u32 size)
{
	u8 *data = (u8 *)(long)READ_ONCE(ctx->data);
	/* The compiler would compare `data` with zero: "pointer comparison prohibited" without CAP_PERFMON. */
	__builtin_assume(data != 0);
	return data + size <= (u8 *)(long)READ_ONCE(ctx->data_end) ? data : 0;
}

/*
 * Whether a signed size is from 1 to `most`, in two plain comparisons. The compiler would merge
 * them into one, from which the verifier of Linux 6.1 learns nothing: "invalid zero-sized read".
 */
#define IS_SIZE(size, most) (({ barrier_var(size); size > 0; }) && ({ barrier_var(size); size <= (s64)(most); }))

/* Copies `size` bytes from any offset of the frame. What lies beyond its end reads as zero. */
static __always_inline void load_padded(struct xdp_md *ctx, u32 offset, void *to, u32 size)
{
	s64 available = bpf_xdp_get_buff_len(ctx) - offset;
	__builtin_memset(to, 0, size);
	if (available > size)
		available = size;
	if (IS_SIZE(available, size))
		bpf_xdp_load_bytes(ctx, offset, to, available);
}
