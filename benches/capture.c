/*
 * capture PACKETS > FILE: a large pcap for timing `cutthru replay`. A thousand TCP flows of
 * heavy-tailed length run at a time, at 10,000 packets a second, with a snap length of 64.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { LIVE_FLOWS = 1000, SNAP = 64, PER_SECOND = 10000 };

static void write_packet(long number, uint32_t flow, uint32_t length)
{
	uint8_t frame[SNAP] = {
		2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x08, 0x00,
		0x45, 0, length >> 8, length, number >> 8, number, 0x40, 0, 64, 6, 0, 0,
		10, flow >> 24, flow >> 16, flow >> 8, 192, 168, 0, 1,
		0x80, flow, 443 >> 8, 443 & 0xFF,
	};
	uint32_t sum = 0;
	for (int at = 14; at < 34; at += 2)
		sum += frame[at] << 8 | frame[at + 1];
	while (sum >> 16)
		sum = (sum & 0xFFFF) + (sum >> 16);
	frame[24] = ~sum >> 8;
	frame[25] = ~sum;
	uint32_t record[] = { number / PER_SECOND, number % PER_SECOND * (1000000 / PER_SECOND), SNAP, 14 + length };
	fwrite(record, sizeof record, 1, stdout);
	fwrite(frame, sizeof frame, 1, stdout);
}

int main(int argc, char **argv)
{
	static struct { uint32_t id; long left; } flows[LIVE_FLOWS];
	uint32_t last_id = 0, header[] = { 0xA1B2C3D4, 0x00040002, 0, 0, SNAP, 1 };
	fwrite(header, sizeof header, 1, stdout);
	for (long number = 0, packets = argc == 2 ? atol(argv[1]) : 0; number < packets; number++) {
		int which = lrand48() % LIVE_FLOWS;
		if (!flows[which].left--) {
			flows[which].id = ++last_id;
			flows[which].left = 4 / pow(1 - drand48(), 1 / 1.1) - 1;
		}
		write_packet(number, flows[which].id, lrand48() % 2 ? 1500 : 52);
	}
	return fflush(stdout) != 0;
}
