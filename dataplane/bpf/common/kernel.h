/* The little of the kernel's BPF interface that we use, so that building needs no headers. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

/* Memory that is also mapped into the process. Rust sees these as atomics. */
typedef volatile u8 shared_u8;
typedef volatile u32 shared_u32;
typedef volatile u64 shared_u64;

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

enum { XDP_DROP = 1, XDP_PASS = 2 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_PER_CPU = 6, MAP_OF_MAPS = 12, MAP_XSK = 17, MAP_RING = 27 };
enum { MAP_DEVICE_HASH = 25 };
enum { F_NO_PREALLOC = 1, F_MMAPABLE = 1 << 10 };

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* The verifier checks such a function once, whatever calls it. It must return a number. */
#define FUNCTION __attribute__((noinline))
#define ONCE(place) (*(volatile typeof(place) *)&(place))
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
/* Keeps the compiler from dropping a bounds check that the verifier needs to see. */
#define OPAQUE(variable) asm volatile("" : "+r"(variable))

/* libbpf reads a map's definition from the types of these fields. */
#define MAP_FIELDS(kind, key_type, value_type, entries, flags) \
	int (*type)[kind];                                     \
	int (*key_size)[sizeof(key_type)];                     \
	int (*value_size)[sizeof(value_type)];                 \
	int (*max_entries)[entries];                           \
	int (*map_flags)[flags];
#define MAP(name, kind, value_type, entries, flags) \
	struct { MAP_FIELDS(kind, u32, value_type, entries, flags) } name SEC(".maps")
/* Takes memory for its entries as they come. */
#define HASH_MAP(name, key_type, value_type, entries) \
	struct { MAP_FIELDS(MAP_HASH, key_type, value_type, entries, F_NO_PREALLOC) } name SEC(".maps")
/* An array in segments, which the control thread adds as it needs them. */
#define SEGMENTED_MAP(name, value_type, segments, segment_length)                             \
	struct name##_segment { MAP_FIELDS(MAP_ARRAY, u32, value_type, segment_length, F_MMAPABLE) }; \
	struct {                                                                              \
		MAP_FIELDS(MAP_OF_MAPS, u32, u32, segments, 0)                                \
		struct name##_segment *values[];                                              \
	} name SEC(".maps")
#define RING(name, bytes) struct { int (*type)[MAP_RING]; int (*max_entries)[bytes]; } name SEC(".maps")

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the maps' layout assumes a little-endian machine"
#endif
#define big16(value) __builtin_bswap16(value)
#define big32(value) __builtin_bswap32(value)

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static u64 (*const nanoseconds)(void) = (void *)5;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static s64 (*const checksum_diff)(void *old, u32 old_size, void *new, u32 new_size, u32 seed) = (void *)28;
static long (*const adjust_head)(struct xdp_md *frame, int delta) = (void *)44;
static long (*const redirect_map)(void *map, u64 key, u64 fallback) = (void *)51;
static long (*const adjust_tail)(struct xdp_md *frame, int delta) = (void *)65;
static long (*const ring_output)(void *ring, const void *record, u64 size, u64 flags) = (void *)130;
static u64 (*const coarse_nanoseconds)(void) = (void *)160;
static u64 (*const frame_length)(struct xdp_md *frame) = (void *)188;
static long (*const load_bytes)(struct xdp_md *frame, u32 offset, void *to, u32 size) = (void *)189;
static long (*const store_bytes)(struct xdp_md *frame, u32 offset, const void *from, u32 size) = (void *)190;

INLINE void *element(void *array, u32 index)
{
	return map_lookup(array, &index);
}

/* The frame's first `size` bytes, if they are there. Moving its start or end makes this invalid. */
INLINE void *head(struct xdp_md *frame, u32 size)
{
	u8 *data = (u8 *)(long)ONCE(frame->data);
	/* Or the compiler would compare it with zero, which takes CAP_PERFMON. */
	__builtin_assume(data != 0);
	return data + size <= (u8 *)(long)ONCE(frame->data_end) ? data : 0;
}

/*
 * Whether a signed size is from 1 to `most`, in two plain comparisons. The compiler's own form of
 * that test tells the verifier of Linux 6.1 nothing.
 */
#define IS_SIZE(size, most) (({ OPAQUE(size); size > 0; }) && ({ OPAQUE(size); size <= (s64)(most); }))

/* Copies `size` bytes at any offset. What lies beyond the frame's end reads as zero. */
INLINE void peek(struct xdp_md *frame, u32 offset, void *to, u32 size)
{
	s64 available = frame_length(frame) - offset;
	__builtin_memset(to, 0, size);
	if (available > size)
		available = size;
	if (IS_SIZE(available, size))
		load_bytes(frame, offset, to, available);
}
