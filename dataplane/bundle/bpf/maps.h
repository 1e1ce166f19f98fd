// What the programs share with the daemon. Package lag has the same numbers.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_AGGREGATES 256
#define MAX_MEMBERS 64
#define CONVERSATIONS 4096

enum direction : __u8 {
	NOWHERE,
	MY_GATEWAY,
	FIRST_IPL,
	FIRST_MEMBER = FIRST_IPL + 2,
};

enum algorithm : __u8 { UNSPECIFIED, C_VID, S_VID, I_SID, TE_SID, FLOW_HASH };
enum method : __u8 { SEPARATE, BY_TIME, BY_TAG, BY_I_TAG, BY_B_VLAN, BY_PSEUDOWIRE };
enum use : __u8 { CLOSED, OPEN, NETWORK, NETWORK_ALONE };

struct ipl {
	__u32 ifindex;
	__u32 id; // of an encapsulation
	__u8 addresses[2 * ETH_ALEN]; // the neighbour's and ours
	__u8 method, use;
};

// An aggregate has two places in the map. The daemon fills the one that is not in
// force and then moves the lease to it, so that no frame meets half of a change.
struct aggregate {
	__u32 number;
	__u32 index;   // in the map: twice its number, plus its side
	__u32 gateway; // the far end of its veth
	__u32 segmenter; // the entrance of a veth with no offloads, or zero
	__u32 members[MAX_MEMBERS];
	bool collecting[MAX_MEMBERS];
	struct ipl ipls[2];
	__u8 gateway_algorithm, port_algorithm;
	bool discard_wrong;
	__u8 gateways[CONVERSATIONS], ports[CONVERSATIONS];
};

struct lease {
	__u64 until;
	bool side;
};

// What an entry is for, and what its key then holds.
enum kind : __u16 {
	LINK,        // an interface's index
	IPL_TAG,     // an interface's index, and a VID which stands for a conversation on an IPL
	IPL_B_VID,   // an interface's index, and the id of an IPL's encapsulation
	IPL_I_SID,   // likewise
	IPL_LABEL,   // likewise
	NETWORK_IN,  // an interface's index, and a network's VID on the link
	NETWORK_OUT, // an interface's index, and a network's own VID
	SERVICE,     // an aggregate's number, and an I-SID
	TAG_OUT,     // an aggregate's number, and a conversation, plus CONVERSATIONS for the second IPL
};

struct key {
	__u32 owner, number;
	enum kind kind;
	__u16 zero;
};

enum role : __u8 {
	GATEWAY,
	MEMBER,
	IPP,    // of one portal, which has the link to itself at least at times
	SHARED, // by tags or encapsulation
	SEGMENTER, // its exit
};

struct entry {
	__u16 aggregate;
	__u16 number; // a VID or a conversation
	enum role role;
	__u8 place; // of a member or an IPL
};

enum drop : __u32 {
	NOT_COLLECTING,
	WRONG_CONVERSATION,
	NO_GATEWAY,
	NO_PORT,
	IPL_FAILED,
	DROPS,
};

struct drops {
	__u64 count[DROPS];
};

// A station is an address that our own members have seen as a source.
struct station {
	__u16 aggregate;
	__u8 mac[ETH_ALEN];
};

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct {                                           \
		__uint(type, kind);                        \
		__type(key, key_type);                     \
		__type(value, value_type);                 \
		__uint(max_entries, size);                 \
		__uint(map_flags, flags);                  \
	} name SEC(".maps")

MAP(aggregates, BPF_MAP_TYPE_ARRAY, __u32, struct aggregate, 2 * MAX_AGGREGATES, 0);
MAP(leases, BPF_MAP_TYPE_ARRAY, __u32, struct lease, MAX_AGGREGATES, 0);
MAP(drops, BPF_MAP_TYPE_ARRAY, __u32, struct drops, MAX_AGGREGATES, 0);
MAP(entries, BPF_MAP_TYPE_HASH, struct key, struct entry, 1 << 18, BPF_F_NO_PREALLOC);
MAP(stations, BPF_MAP_TYPE_LRU_HASH, struct station, bool, 1 << 14, 0);

const enum drop *unused_drop __attribute__((unused));

static __always_inline struct entry *find(enum kind kind, __u32 owner, __u32 number)
{
	struct key key = { .owner = owner, .number = number, .kind = kind };

	return bpf_map_lookup_elem(&entries, &key);
}

// tables_of also tells whether the daemon has been gone for too long.
static __always_inline const struct aggregate *tables_of(const struct entry *e, bool *lapsed)
{
	__u32 index = e->aggregate;
	const struct lease *lease = bpf_map_lookup_elem(&leases, &index);

	if (!lease)
		return NULL;
	*lapsed = bpf_ktime_get_coarse_ns() > lease->until;
	index = 2 * index + lease->side;
	return bpf_map_lookup_elem(&aggregates, &index);
}

// ipl_at hides the index from the compiler, so that the verifier sees its bounds.
static __always_inline const struct ipl *ipl_at(const struct aggregate *a, __u64 place)
{
	barrier_var(place);
	return &a->ipls[place & 1];
}
