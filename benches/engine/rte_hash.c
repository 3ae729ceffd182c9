/*
 * Times DPDK's bulk lookup of 16-byte keys in random order, as the helper that `helper.rs`
 * describes. Like the engine's frames, each burst's keys are in the cache before the clock starts.
 */
#include <inttypes.h>
#include <rte_eal.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

enum { BURST = 256, BULK = RTE_HASH_LOOKUP_BULK_MAX };
enum { HUGE_PAGE = 2 << 20, HEAP_SIZE = 512 << 20 };

struct key {
	uint32_t header, source, destination, ports;
};

static struct key key_of(uint32_t flow)
{
	return (struct key){ 0x11400045, 0xC6120000 | (flow & 0xFFFF), 0xC6130000 | flow >> 8, flow };
}

static uint64_t now(void)
{
	struct timespec time;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000ull + time.tv_nsec;
}

/*
 * A heap in transparent huge pages, which the engine's tables ask for too. With --no-huge, DPDK's own
 * heap is shared memory, which gets none. Returns the heap's socket ID, or -1.
 */
static int make_heap(void)
{
	void *memory = aligned_alloc(HUGE_PAGE, HEAP_SIZE);
	if (!memory)
		return -1;
	/* A kernel that refuses gives ordinary pages to the engine as well. */
	madvise(memory, HEAP_SIZE, MADV_HUGEPAGE);
	if (rte_malloc_heap_create("table") || rte_malloc_heap_memory_add("table", memory, HEAP_SIZE, NULL, 0, HUGE_PAGE))
		return -1;
	return rte_malloc_heap_get_socket("table");
}

static struct rte_hash *fill(uint32_t flows, int heap)
{
	struct rte_hash_parameters parameters = {
		.name = "flows", .entries = 2 * flows, .key_len = sizeof(struct key), .hash_func = rte_hash_crc,
		.socket_id = heap,
	};
	struct rte_hash *table = rte_hash_create(&parameters);
	for (uint32_t flow = 0; flow < flows; flow++) {
		struct key key = key_of(flow);
		if (!table || rte_hash_add_key_data(table, &key, (void *)(uintptr_t)flow))
			exit(1);
	}
	return table;
}

static uint64_t time_burst(const struct rte_hash *table, uint32_t flows)
{
	struct key keys[BURST];
	const void *pointers[BURST];
	void *found[BULK];
	for (int i = 0; i < BURST; i++) {
		keys[i] = key_of(random() % flows);
		pointers[i] = &keys[i];
	}
	uint64_t hits, start = now();
	for (int i = 0; i < BURST; i += BULK)
		if (rte_hash_lookup_bulk_data(table, pointers + i, BULK, &hits, found) != BULK)
			exit(1);
	return now() - start;
}

int main(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	int heap = make_heap();
	if (heap < 0)
		return 1;
	struct rte_hash *table = NULL;
	uint32_t held = 0, flows;
	uint64_t bursts;
	while (scanf("%*s %" SCNu32 " %" SCNu64, &flows, &bursts) == 2) {
		if (flows != held) {
			rte_hash_free(table);
			table = fill(held = flows, heap);
		}
		uint64_t total = 0;
		for (uint64_t done = 0; done < bursts; done++)
			total += time_burst(table, flows);
		printf("%" PRIu64 "\n", total);
		fflush(stdout);
	}
	return 0;
}
