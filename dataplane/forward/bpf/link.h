// What the programs keep for each interface.
#pragma once

#include "maps.h"

#define DIRECT_LINKS 1024

// Each CPU has its own.
struct link {
	__u32 ifindex;
	__u32 port;    // its number
	__u64 in, out; // multicast frames
	__u64 fast;    // the part of in that the fast path has taken
};

// An interface has the place of its index in the array, which is quicker to reach, unless another has that.
MAP(direct_links, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct link, DIRECT_LINKS, 0);
MAP(other_links, BPF_MAP_TYPE_PERCPU_HASH, __u32, struct link, MAX_PORTS, BPF_F_NO_PREALLOC);

// find_link returns NULL for an interface that is no port.
static __always_inline struct link *find_link(__u32 ifindex)
{
	__u32 place = ifindex % DIRECT_LINKS;
	struct link *link = bpf_map_lookup_elem(&direct_links, &place);

	return link && link->ifindex == ifindex ? link : bpf_map_lookup_elem(&other_links, &ifindex);
}

// is_group_mac leaves out broadcasts.
static __always_inline bool is_group_mac(const __u8 mac[ETH_ALEN])
{
	return mac[0] & 1 && mac[0] != 0xff;
}
