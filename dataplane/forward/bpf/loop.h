// Stopping the loops of bidirectional groups.
//
// Such a group has no check of the source's path, so a link with two designated forwarders
// sends packets round until their TTL runs out. A packet that has been round comes back by
// another interface, and with a lower TTL. A stream that only repeats its payload does neither.
#pragma once

#include "signal.h"

#define SIGHTINGS 65536 // in a table that comes with the first such group
#define LONGEST_LOOP (500 * MILLISECOND)

// A sighting is the last time that a packet was accepted. It has no lock: if two CPUs write
// at once, the halves do not match, and it stands for no packet.
struct sighting {
	__u64 check; // the packet's hash, exclusive-or the next word
	__u64 arrival;
};

union arrival {
	__u64 word;
	struct {
		__u32 ifindex : 24, ttl : 8;
		__u32 time; // in ticks
	};
};

SLOTS(sightings, 1, BPF_MAP_TYPE_ARRAY, sizeof(__u32), sizeof(struct sighting), SIGHTINGS, 0);

// has_looped takes note of a packet, unless it has been here before.
__noinline int has_looped(__u64 hash, __u32 ifindex, __u32 ttl)
{
	__u32 index = hash % SIGHTINGS;
	struct sighting *s = lookup_in(&sightings, 0, &index);

	if (!s)
		return false;

	union arrival now = { .ifindex = ifindex, .ttl = ttl, .time = bpf_ktime_get_coarse_ns() >> TICK_SHIFT };
	union arrival first = { .word = *(volatile __u64 *)&s->arrival };
	bool recent = (s->check ^ first.word) == hash && now.time - first.time < LONGEST_LOOP >> TICK_SHIFT;

	if (recent && now.ifindex != first.ifindex && now.ttl < first.ttl)
		return true;
	s->check = hash ^ now.word;
	s->arrival = now.word;
	return false;
}
