// Fingerprints, by which a packet is known whatever path it took, and in whatever form.
// fingerprint.go computes the same, for packets that come by the daemon.
#pragma once

#include "packet.h"

#define BLOCK 128

// A first fragment holds this much of a payload, on any link with an MTU of 576 or more.
#define FRAGMENT_PREFIX 512

// The daemon fragments a datagram under this identification, if its own is zero.
#define IN_PLACE_OF_ZERO 0x8000

// The stack has no room for a block.
struct block {
	__u64 words[BLOCK / 8];
};

MAP(blocks, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct block, 1, 0);

struct digest {
	frame_t *frame;
	struct block *block;
	__u64 hash;
	__u32 start, length;
};

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL;
	return hash ^ hash >> 32;
}

// finish_hash lets the last word reach all the bits.
static __always_inline __u64 finish_hash(__u64 hash)
{
	return mix(mix(hash, 0), 0);
}

static __always_inline struct block *own_block(void)
{
	return bpf_map_lookup_elem(&blocks, &(__u32){ 0 });
}

// load_block fills up the last one with zeros.
static __always_inline long load_block(struct digest *d, __u32 n)
{
	__u64 last = d->length - n * BLOCK - 1;

	if (last >= BLOCK)
		last = BLOCK - 1;
	else
		*d->block = (struct block){};
	barrier_var(last);
	return load_bytes(d->frame, d->start + n * BLOCK, d->block->words, (last & (BLOCK - 1)) + 1);
}

static long digest_block(__u32 n, struct digest *d)
{
	if (load_block(d, n))
		return 1;

	const __u64 *words = d->block->words;
	__u64 hash = d->hash;

	for (int i = 0; i < BLOCK / 8; i++)
		hash = mix(hash, words[i]);
	d->hash = hash;
	return 0;
}

// hash_octets goes on with a hash. It is global, so that the verifier checks it once.
__noinline __u64 hash_octets(frame_t *frame, __u64 hash, __u32 start, __u32 length)
{
	struct digest d = { frame, own_block(), hash, start, length };

	if (!d.block)
		return hash;
	bpf_loop((length + BLOCK - 1) / BLOCK, digest_block, &d, 0);
	return finish_hash(d.hash);
}

// Datagrams are the part of a packet that fingerprints cover. Each segment has the one that it
// would have alone, since offloads may join or cut a stream on one path and not on the other.
struct datagrams {
	__u32 identity; // of the first, in the host's order; in IPv6 only DONT_FRAGMENT
	__be32 ports;
	__u32 start, end;
	__u16 size;  // of each but the last
	__u16 whole; // the size of the payload that a first fragment of UDP begins
	__u8 header; // the length of UDP's, if there is one
};

// datagrams_of leaves out UDP's checksum, which one path may have finished and the other not.
static __always_inline struct datagrams datagrams_of(const struct packet *p)
{
	struct datagrams d = { .identity = identity_of(p), .start = p->network + p->header, .end = p->network + p->length };
	struct udphdr udp;

	if (p->protocol == IPPROTO_UDP && !(d.identity & FRAGMENT_OFFSET_MASK) && d.start + sizeof(udp) <= d.end &&
	    !load_bytes(p->frame, d.start, &udp, sizeof(udp))) {
		__builtin_memcpy(&d.ports, &udp, sizeof(d.ports));
		d.whole = bpf_ntohs(udp.len) - sizeof(udp);
		d.header = sizeof(udp);
		d.start += sizeof(udp);
	}
	d.size = d.end - d.start;
	if (p->overhead == d.start - p->network && p->segments <= MAX_SEGMENTS)
		d.size = p->wire_length - p->overhead;
	return d;
}

static __always_inline __u32 count_of(const struct datagrams *d)
{
	return d->end - d->start > d->size ? (d->end - d->start + d->size - 1) / d->size : 1;
}

static __always_inline __u32 length_of(const struct datagrams *d, __u32 n)
{
	__u32 rest = d->end - d->start - n * d->size;

	return rest < d->size ? rest : d->size;
}

// fingerprint covers the nth datagram's identification, its length, and so much of its payload.
static __always_inline __u64 fingerprint(frame_t *frame, const struct datagrams *d, __u64 seed, __u32 n, __u32 at_most)
{
	__u32 length = length_of(d, n), identity = d->identity + (n << 16);

	// Many senders leave the identification at zero. Offloads number their segments all the same.
	if (identity >> 16 < MAX_SEGMENTS)
		identity &= 0xffff;
	seed = mix(mix(seed, d->ports), (__u64)identity << 32 | length);
	return hash_octets(frame, seed, d->start + n * d->size, length < at_most ? length : at_most);
}

// prefix_fingerprint is the same for a whole datagram and for its first fragment. It relies
// on the identification, which is unique if a datagram may be fragmented (RFC 6864 §4.3).
static __always_inline __u64 prefix_fingerprint(frame_t *frame, const struct datagrams *d, __u64 seed, __u32 n)
{
	__u32 length = length_of(d, n), prefix = length < FRAGMENT_PREFIX ? length : FRAGMENT_PREFIX;
	__u16 identification = (d->identity >> 16) + n;

	if (identification == IN_PLACE_OF_ZERO)
		identification = 0;
	if (!d->header)
		length = prefix;
	else if (d->identity & MORE_FRAGMENTS)
		length = d->whole;
	seed = mix(mix(seed, d->ports), (__u64)identification << 48 | length);
	return hash_octets(frame, seed, d->start + n * d->size, prefix);
}

// may_have_fragments reports whether the other path may bring the nth datagram in pieces. A low
// identification is taken for none at all, until the channel has been seen to have fragments.
static __always_inline bool may_have_fragments(const struct datagrams *d, __u32 n, bool seen)
{
	if (is_fragment(d->identity))
		return !(d->identity & FRAGMENT_OFFSET_MASK);
	return !(d->identity & DONT_FRAGMENT) && (seen || (__u16)((d->identity >> 16) + n) >= MAX_SEGMENTS);
}

// hash_start tells a packet from its neighbours in the stream, at the cost of one block.
static __always_inline __u64 hash_start(const struct packet *p, __u64 seed)
{
	struct datagrams d = datagrams_of(p);

	return fingerprint(p->frame, &d, seed, 0, BLOCK);
}
