/* What the benchmark's programs share with the process. The build generates the Rust side. */
#pragma once
#include "kernel.h"

/* The UDP destination ports that mark a frame as test traffic. */
enum { FIRST_TEST_PORT = 9000, TEST_PORT_COUNT = 300 };

enum { SIZES = 3, TEMPLATE_WORDS = 6 };

struct reflector_state {
	/* Where to offer frames; 0 lets them end here, and notes when. */
	shared_u64 ifindex, ended_at;
	shared_u64 flows, next, lengths[SIZES];
	shared_u64 plain, labelled, ended;
};

/* The start of a frame. */
struct frame_template {
	shared_u64 words[TEMPLATE_WORDS];
};

/* A cache line for each queue. */
struct sink_count {
	shared_u64 packets, bytes, unused[6];
};
