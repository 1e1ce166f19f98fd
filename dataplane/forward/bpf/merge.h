// Merging two paths of one stream, so that each packet goes on once.
//
// For each fingerprint the table keeps by how many copies one path leads the
// other. A packet is forwarded if it puts its own path in the lead. Counting,
// unlike a set of packets seen, lets a stream repeat a packet.
#pragma once

#include "packet.h"

#define BLOCK 128

// fingerprint.go computes the same, for packets that come by the daemon.
struct digest {
	struct __sk_buff *skb;
	__u64 hash;
	__u32 start, length;
};

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15ULL;
	return hash ^ hash >> 32;
}

static long digest_block(__u32 n, struct digest *d)
{
	__u64 words[BLOCK / 8] = {};
	__u64 last = d->length - n * BLOCK - 1;

	if (last >= BLOCK)
		last = BLOCK - 1;
	barrier_var(last);
	if (bpf_skb_load_bytes(d->skb, d->start + n * BLOCK, words, (last & (BLOCK - 1)) + 1))
		return 1;
	for (int i = 0; i < BLOCK / 8; i++)
		d->hash = mix(d->hash, words[i]);
	return 0;
}

// hash_octets goes on with a hash. It is global, so that the verifier checks it once.
__noinline __u64 hash_octets(struct __sk_buff *skb, __u64 hash, __u32 start, __u32 length)
{
	struct digest d = { skb, hash, start, length };

	bpf_loop((length + BLOCK - 1) / BLOCK, digest_block, &d, 0);
	return mix(mix(d.hash, 0), 0); // so that the last octets reach the bits that pick a bucket
}

// Datagrams are the part of a packet that fingerprints cover. Each segment has the one that it
// would have alone, since offloads may join or cut a stream on one path and not on the other.
struct datagrams {
	__u64 seed;
	__u32 identity; // of the first, in the host's order
	__u32 start, end;
	__u32 size;             // of each but the last
	bool side, by_new_path; // for a merge
};

// datagrams_of leaves out UDP's length, and its checksum, which one path may have finished and the other not.
static __always_inline struct datagrams datagrams_of(const struct packet *p, __u64 seed)
{
	struct datagrams d = { seed, bpf_ntohl(p->identity), p->network + p->header, p->network + p->length };
	__be32 ports = 0;

	if (p->protocol == IPPROTO_UDP && !(d.identity & FRAGMENT_OFFSET_MASK) && d.start + sizeof(struct udphdr) <= d.end) {
		bpf_skb_load_bytes(p->skb, d.start, &ports, sizeof(ports));
		d.start += sizeof(struct udphdr);
	}
	d.seed = mix(seed, ports);
	d.size = d.end - d.start;
	if (p->overhead == d.start - p->network && p->segments <= MAX_SEGMENTS)
		d.size = p->wire_length - p->overhead;
	return d;
}

// fingerprint covers the nth datagram's identification, its length, and so much of its payload.
static __always_inline __u64 fingerprint(struct __sk_buff *skb, const struct datagrams *d, __u32 n, __u32 at_most)
{
	__u32 start = d->start + n * d->size, length = d->end - start < d->size ? d->end - start : d->size;
	__u32 identity = d->identity + (n << 16);

	// Many senders leave the identification at zero. Offloads number their segments all the same.
	if (identity >> 16 < MAX_SEGMENTS)
		identity &= 0xffff;
	return hash_octets(skb, mix(d->seed, (__u64)identity << 32 | length), start, length < at_most ? length : at_most);
}

// hash_start tells a packet from its neighbours in the stream, at the cost of one block.
static __always_inline __u64 hash_start(const struct packet *p, __u64 seed)
{
	struct datagrams d = datagrams_of(p, seed);

	return fingerprint(p->skb, &d, 0, BLOCK);
}

enum verdict : __u8 {
	REPEAT,
	FIRST,
	TABLE_FULL,
	MIXED, // of a packet whose segments differ
};

const enum verdict *unused_verdict __attribute__((unused));

// realign handles a path that brings a packet for the first time in a window,
// while the other has brought it many times. Those copies will never be matched,
// since this path was not delivering then. Nothing tells which of them, if any, is
// the same packet as this one, so it is taken to be the nearest in time.
//
// On a new path, a lone copy counts as the same packet at any age, since
// a router there may hold a source's first packets. If that guess is wrong, the
// old path still delivers the packet.
static __always_inline __s32 realign(const struct record *r, __s32 behind, __u32 age, bool by_new_path)
{
	if (age > window)
		return by_new_path && behind == 1;
	if (behind > 1)
		return age < r->gap / 2;
	return behind;
}

// merge_packet counts a copy that came by one side, and tells whether it is the first.
// A record stays for a window, and after that until it is the oldest in a full bucket.
__noinline int merge_packet(__u64 hash, bool side, bool by_new_path)
{
	__u32 index = hash % BUCKETS, now = bpf_ktime_get_ns() >> TICK_SHIFT, oldest = window + SKEW;
	struct bucket *bucket = bpf_map_lookup_elem(&buckets, &index);
	struct record *r = NULL, *unused = NULL;

	if (!bucket)
		return TABLE_FULL;
	bpf_spin_lock(&bucket->lock);
	for (int i = 0; i < WAYS && !r; i++) {
		struct record *way = &bucket->records[i];
		__u32 age = way->hash ? now + SKEW - way->latest : ~0U;

		if (way->hash == hash)
			r = way;
		else if (age > oldest) {
			unused = way;
			oldest = age;
		}
	}
	if (!r && !unused) {
		bpf_spin_unlock(&bucket->lock);
		return TABLE_FULL;
	}
	if (!r) {
		r = unused;
		*r = (struct record){ .hash = hash, .seen = { now - window - 1, now - window - 1 } };
	}
	// Another CPU may have read the clock after us and taken the lock before.
	if (r->latest - now < SKEW)
		now = r->latest;

	__u32 own = now - (side ? r->seen[1] : r->seen[0]), other = now - (side ? r->seen[0] : r->seen[1]);
	__s32 behind = side ? -r->lead : r->lead;

	if (behind > 0 && own > window)
		behind = realign(r, behind, other, by_new_path);
	r->lead = side ? 1 - behind : behind - 1;
	r->gap = own;
	r->latest = now;
	if (side)
		r->seen[1] = now;
	else
		r->seen[0] = now;
	bpf_spin_unlock(&bucket->lock);
	return behind > 0 ? REPEAT : FIRST;
}

// note_repeat is global, so that the verifier does not follow each value of the set.
__noinline int note_repeat(struct segment_set *repeats, __u32 n)
{
	count(MERGED);
	if (repeats && n < 64)
		repeats->bits[0] |= 1ULL << n;
	else if (repeats)
		repeats->bits[1] |= 1ULL << n % 64;
	return 0;
}

// merge_datagrams returns a verdict for them all, and notes which are repeats.
__noinline int merge_datagrams(struct __sk_buff *skb, const struct datagrams *d, struct segment_set *repeats)
{
	__u32 verdicts = 0;

	if (!d)
		return TABLE_FULL;
	for (__u32 n = 0; n < MAX_SEGMENTS && (!n || d->start + n * d->size < d->end); n++) {
		int verdict = merge_packet(fingerprint(skb, d, n, ~0U), d->side, d->by_new_path);

		if (verdict == TABLE_FULL)
			return TABLE_FULL;
		if (verdict == REPEAT)
			note_repeat(repeats, n);
		verdicts |= 1 << (verdict & 1);
	}
	return verdicts == 1 << REPEAT ? REPEAT : verdicts == 1 << FIRST ? FIRST : MIXED;
}

// admit decides on a packet of a route with two paths: FIRST, REPEAT or MIXED. With no
// window, or once the table has been full, it flips to the new path at its first packet.
static __always_inline enum verdict admit(struct packet *p, const struct route *route, bool by_second)
{
	struct flip flip = { route->counter, route->serial };
	bool flipped = route->flags & SUCCESSOR && bpf_map_lookup_elem(&flips, &flip);

	if (route->flags & MERGE && !flipped) {
		// The sum of the ports is the same whichever of them is the incoming one.
		struct datagrams d = datagrams_of(p, (__u64)route->counter << 32 | (route->incoming + route->second));

		d.side = by_second == (route->second > route->incoming);
		d.by_new_path = by_second && route->flags & SUCCESSOR;

		enum verdict verdict = merge_datagrams(p->skb, &d, &p->repeats);

		if (verdict != TABLE_FULL)
			return verdict;
		count(MERGE_FULL);
	}
	if (!by_second)
		return flipped ? REPEAT : FIRST;
	if (route->flags & SUCCESSOR && !flipped)
		bpf_map_update_elem(&flips, &flip, &(__u8){ true }, BPF_ANY);
	return route->flags & SUCCESSOR ? FIRST : REPEAT;
}
