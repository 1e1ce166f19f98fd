// The variables that the daemon sets while the programs run.
//
// The programs of forward.c and fast.c read the same ones, so both must lay them out alike.
// That is why they have a section of their own, and are all defined here.
#pragma once

#include <stdbool.h>
#include <linux/types.h>
#include <bpf/bpf_helpers.h>

#define MAX_INSTANCES 4096 // their numbers are not used again at once

#define VARIABLE SEC(".data.shared") volatile

// The programs start out in front of an earlier daemon's: see takeover.go.
enum role : __u8 {
	WATCHING, // the earlier programs forward, and ours only feed the merge
	SOLE,     // ours forward, and pass multicast to no further program
	SETTLED,  // the earlier programs are gone
};

// Which new sources to report although nobody has asked for them.
enum discovery : __u8 {
	NO_SOURCES,
	OUTSIDE_SSM,
	ALL_SOURCES,
};

VARIABLE __u64 lease = 0;       // forwarding stops at this monotonic time, unless the daemon moves it on
VARIABLE __u64 heartbeat = 0;   // until this time the daemon is taken to be alive
VARIABLE __u64 holds_until = 0; // the daemon moves this on while it is taking packets: see gate.h
VARIABLE bool tethered = false; // the map tether tells when the daemon ends
VARIABLE enum role acting = WATCHING;

// The merge: see records.h.
VARIABLE __u32 window = 0;           // in ticks
VARIABLE __u32 merge_masks[2] = {}; // each table's buckets, less one
VARIABLE __u32 newer_table = 0;

// Each of these spares a router that does not use a feature its lookups.
VARIABLE bool has_vrfs = false;
VARIABLE bool has_boundaries = false;
VARIABLE bool has_fast_path = false;
VARIABLE bool translates_links = false;

VARIABLE enum discovery discoveries[MAX_INSTANCES][2] = {};
