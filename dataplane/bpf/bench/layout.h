/* What the benchmark's programs share with the process. The build generates the Rust side. */
#pragma once
#include "kernel.h"

/* The UDP destination ports that mark a frame as test traffic. */
enum { FIRST_TEST_PORT = 9000, TEST_PORT_COUNT = 300 };

enum { SIZES = 3, TEMPLATE_WORDS = 6, REFLECTOR_QUEUES = 2 };

/*
 * The loop of one receive queue. Each has its own copy of the settings and fills two whole cache
 * lines, so that no line is written by one core and read by another.
 */
struct reflector_state {
	/* The process writes these. The interface to offer frames on; with 0 they end here. */
	shared_u64 ifindex;
	/* The number of templates of each size, and the range of them that this queue uses. */
	shared_u64 flows, first_flow, end_flow;
	/* The length of a frame of each size, ascending. */
	shared_u64 lengths[SIZES];

	/* The program writes these. The template that the last frame was given. */
	shared_u64 flow;
	/* The frames that arrived, how many of them ended here, and when the last of those did. */
	shared_u64 plain, labelled, ended, ended_at;
	shared_u64 padding[4];
};

/* The start of a frame: its headers, and the first bytes of its payload. */
struct frame_template {
	shared_u64 words[TEMPLATE_WORDS];
};

/* What one receive queue has counted. It fills a cache line, so that cores share none. */
struct sink_count {
	shared_u64 packets, bytes, padding[6];
};
