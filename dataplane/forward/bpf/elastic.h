// Maps whose memory follows need. The kernel allocates most of a map when it is made, so the
// daemon makes the large ones late, and puts them in slots. See package elastic.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define MAP(name, kind, key_type, value_type, size, flags) \
	struct {                                           \
		__uint(type, kind);                        \
		__type(key, key_type);                     \
		__type(value, value_type);                 \
		__uint(max_entries, size);                 \
		__uint(map_flags, flags);                  \
	} name SEC(".maps")

// SLOTS declares places for maps of one kind.
#define SLOTS(name, slots, kind, key_octets, value_octets, size, flags) \
	struct {                                                        \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);               \
		__type(key, __u32);                                     \
		__uint(max_entries, slots);                             \
		__array(values, struct {                                \
			__uint(type, kind);                             \
			__uint(key_size, key_octets);                   \
			__uint(value_size, value_octets);               \
			__uint(max_entries, size);                      \
			__uint(map_flags, flags);                       \
		});                                                     \
	} name SEC(".maps")

// SPILLING_HASH declares a small hash table, and a slot for a large one that takes the rest.
#define SPILLING_HASH(name, key_type, value_type, size)                               \
	MAP(name, BPF_MAP_TYPE_HASH, key_type, value_type, size, BPF_F_NO_PREALLOC); \
	SLOTS(name##_spill, 1, BPF_MAP_TYPE_HASH, sizeof(key_type), sizeof(value_type), 1, BPF_F_NO_PREALLOC)

// PAGED_ARRAY declares an array whose pages the daemon adds, and maps into its memory.
#define PAGED_ARRAY(name, value_type, size, page) \
	SLOTS(name, (size) / (page), BPF_MAP_TYPE_ARRAY, sizeof(__u32), sizeof(value_type), page, BPF_F_MMAPABLE)

static __always_inline void *map_in(void *slots, __u32 slot)
{
	return bpf_map_lookup_elem(slots, &slot);
}

static __always_inline void *lookup_in(void *slots, __u32 slot, const void *key)
{
	void *map = map_in(slots, slot);

	return map ? bpf_map_lookup_elem(map, key) : NULL;
}

#define lookup_spilling(name, key) (bpf_map_lookup_elem(&name, key) ?: lookup_in(&name##_spill, 0, key))

static __always_inline void *lookup_paged(void *pages, __u32 page, __u32 number)
{
	__u32 index = number % page;

	return lookup_in(pages, number / page, &index);
}

// Before Linux 6.2, a map in a slot can hold no lock. Its values share these.
#define LOCKS 128

struct lock {
	struct bpf_spin_lock spin;
	__u32 scratch;
} __attribute__((aligned(64)));

MAP(locks, BPF_MAP_TYPE_ARRAY, __u32, struct lock, LOCKS, 0);

static __always_inline struct lock *lock_for(__u32 number)
{
	number %= LOCKS;
	return bpf_map_lookup_elem(&locks, &number);
}
