// Boundaries: what may not cross an interface. See forwarding.Boundary.
//
// Nothing here touches a packet, so it serves any hook. The caller gives the addresses that
// the packet has on that interface's wire, and tests has_boundaries first.
#pragma once

#include "maps.h"

// The boundary of an interface, in one family.
struct boundary {
	__u32 table; // its part of boundary_prefixes, or 0 if it has no rules
	__u32 ttl_threshold;
};

// An edit fills a new table, and then has the boundary name that. So no packet sees half of one.
struct boundary_prefix {
	__u32 bits;  // that count, from the table on
	__u32 table; // even for the groups, and the next for the sources
	__u8 address[16];
};

// The rules that select the addresses of a prefix, with a bit for each. A channel is stopped
// if one rule selects both its group and its source.
struct boundary_rules {
	__u32 inbound, outbound;
};

struct boundary_counter {
	__u64 in, out, below_threshold;
};

SPILLING_HASH(boundaries, struct host_key, struct boundary, 64);
SPILLING_HASH(boundary_counters, struct host_key, struct boundary_counter, 64);
// A trie takes memory only for its entries.
MAP(boundary_prefixes, BPF_MAP_TYPE_LPM_TRIE, struct boundary_prefix, struct boundary_rules, 1 << 24, BPF_F_NO_PREALLOC);

// The way in which a packet is to cross. A copy that is forwarded has to pass the threshold
// too, so its way is WAY_OUT plus the TTL that it came with.
enum way : __u32 {
	WAY_IN = 0,
	WAY_OUT = 0x100,
};

static __always_inline __u32 rules_for(__u32 table, const __u8 address[16], __u32 way)
{
	struct boundary_prefix key = { 8 * (sizeof(key.table) + sizeof(key.address)), table };

	__builtin_memcpy(key.address, address, sizeof(key.address));

	const struct boundary_rules *rules = bpf_map_lookup_elem(&boundary_prefixes, &key);

	if (!rules)
		return 0;
	return way == WAY_IN ? rules->inbound : rules->outbound;
}

// stop_at_boundary reports whether some packets of a channel may not cross, and counts them if so.
__noinline int stop_at_boundary(__u32 ifindex, bool ipv6, const struct channel *c, __u32 way, __u32 packets)
{
	struct host_key key = { ifindex, ipv6 };
	const struct boundary *found = lookup_spilling(boundaries, &key);

	if (!found || !c)
		return false;

	struct boundary b = *found; // an update may reuse its memory
	__u32 rules = b.table ? rules_for(b.table, c->group, way) : 0;

	if (rules)
		rules &= rules_for(b.table + 1, c->source, way);
	if (!rules && (way <= WAY_OUT || way - WAY_OUT > b.ttl_threshold))
		return false;

	struct boundary_counter *counter = lookup_spilling(boundary_counters, &key);

	if (!counter)
		return true;
	if (!rules)
		__sync_fetch_and_add(&counter->below_threshold, packets);
	else if (way == WAY_IN)
		__sync_fetch_and_add(&counter->in, packets);
	else
		__sync_fetch_and_add(&counter->out, packets);
	return true;
}
