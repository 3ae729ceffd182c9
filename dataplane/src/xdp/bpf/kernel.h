/* The little of the kernel's BPF interface that we use, so that building needs no headers. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

enum { XDP_DROP = 1, XDP_PASS = 2 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_XSK = 17 };
enum { F_NO_PREALLOC = 1, F_MMAPABLE = 1 << 10 };

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define ONCE(place) (*(volatile typeof(place) *)&(place))

/* libbpf reads a map's definition from the types of these fields. */
#define MAP(name, kind, value_type, entries, flags) \
	struct {                                    \
		int (*type)[kind];                  \
		int (*key_size)[4];                 \
		int (*value_size)[sizeof(value_type)]; \
		int (*max_entries)[entries];        \
		int (*map_flags)[flags];            \
	} name SEC(".maps")

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the maps' layout assumes a little-endian machine"
#endif
#define big16(value) __builtin_bswap16(value)
#define big32(value) __builtin_bswap32(value)

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const redirect_map)(void *map, u64 key, u64 fallback) = (void *)51;
static u64 (*const frame_length)(struct xdp_md *frame) = (void *)188;
