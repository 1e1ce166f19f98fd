// The rules of translation, which translate.h applies.
#pragma once

#include "maps.h"

#define MAX_LAYERS 256

// A rule's layer is the number of earlier rules whose outer groups include its own. So the rules
// that cover a group are found in the layers 0, 1 and so on, up to the first miss.
struct translation_key {
	__u32 bits; // of what follows
	__u32 scope;
	__u16 layer;
	__u16 by_link; // the scope is an interface's index, and not an instance
	__u8 group[16];
};

#define TRANSLATION_KEY_BITS (8 * (sizeof(struct translation_key) - sizeof(__u32)))

struct translation {
	__u32 sources[4], source_mask[4]; // the outer ones
	struct channel inner, inner_mask; // an address keeps the bits outside the mask
	__u32 counter;
	__u16 translator; // the number of that port
	__u16 outer_port, port;
	__u8 ttl, dscp;
	bool sets_dscp, in_place;
};

SLOTS(translations, 1, BPF_MAP_TYPE_LPM_TRIE, sizeof(struct translation_key), sizeof(struct translation), 1, BPF_F_NO_PREALLOC);

static __always_inline const struct translation *find_rule(__u32 scope, bool by_link, __u32 layer, const __u8 group[16])
{
	struct translation_key key = { .bits = TRANSLATION_KEY_BITS, .scope = scope, .layer = layer, .by_link = by_link };

	__builtin_memcpy(key.group, group, sizeof(key.group));
	return lookup_in(&translations, 0, &key);
}
