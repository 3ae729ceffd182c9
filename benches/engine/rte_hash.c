/*
 * Times DPDK's bulk lookup of 16-byte keys in random order. It reads "FLOWS LOOKUPS" lines, and
 * answers each with nanoseconds. Like the engine's frames, each burst's keys are in the cache
 * before the clock starts.
 */
#include <inttypes.h>
#include <rte_eal.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { BURST = 256, BULK = RTE_HASH_LOOKUP_BULK_MAX };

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

static struct rte_hash *fill(uint32_t flows)
{
	struct rte_hash_parameters parameters = {
		.name = "flows", .entries = 2 * flows, .key_len = sizeof(struct key), .hash_func = rte_hash_crc,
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
	struct rte_hash *table = NULL;
	uint32_t held = 0, flows;
	uint64_t lookups;
	while (scanf("%" SCNu32 " %" SCNu64, &flows, &lookups) == 2) {
		if (flows != held) {
			rte_hash_free(table);
			table = fill(held = flows);
		}
		uint64_t total = 0;
		for (uint64_t done = 0; done < lookups; done += BURST)
			total += time_burst(table, flows);
		printf("%" PRIu64 "\n", total);
		fflush(stdout);
	}
	return 0;
}
