/* Tells the benchmark's traffic from whatever else a link carries. */
#pragma once
#include "layout.h"

static __always_inline int is_labelled(const u8 *data)
{
	return *(const u16 *)(data + 12) == bpf_htons(0x88B5);
}

static __always_inline int is_test_frame(const u8 *data, const u8 *end)
{
	if (data + 38 > end)
		return 0;
	if (is_labelled(data))
		return *(const u32 *)(data + 14) != bpf_htonl(15);
	return *(const u16 *)(data + 12) == bpf_htons(0x0800) && data[23] == 17 &&
	       (u16)(bpf_htons(*(const u16 *)(data + 36)) - FIRST_TEST_PORT) < TEST_PORT_COUNT;
}
