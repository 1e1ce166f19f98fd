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
	__u64 mask; // for the first word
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
	if (n == 0)
		words[0] &= d->mask;
	for (int i = 0; i < BLOCK / 8; i++)
		d->hash = mix(d->hash, words[i]);
	return 0;
}

// hash_payload covers IPv4's identification and up to so many blocks of the payload. It
// leaves out the UDP checksum, which one path may have finished and the other not.
static __always_inline __u64 hash_payload(const struct packet *p, __u64 seed, __u32 max_blocks)
{
	bool udp = p->protocol == IPPROTO_UDP && !(bpf_ntohl(p->identity) & 0x1fff);
	struct digest d = {
		.skb = p->skb,
		.start = p->network + p->header,
		.length = p->length - p->header,
		.mask = udp ? bpf_cpu_to_be64(~0xffffULL) : ~0ULL,
	};
	__u32 blocks = (d.length + BLOCK - 1) / BLOCK;

	d.hash = mix(seed, (__u64)bpf_ntohl(p->identity) << 32 | d.length);
	bpf_loop(blocks < max_blocks ? blocks : max_blocks, digest_block, &d, 0);
	return mix(mix(d.hash, 0), 0); // so that the last octets reach the bits that pick a bucket
}

// fingerprint covers the whole payload.
static __always_inline __u64 fingerprint(const struct packet *p, const struct route *route)
{
	// The sum of the ports is the same whichever of them is the incoming one.
	return hash_payload(p, (__u64)route->counter << 32 | (route->incoming + route->second), ~0U);
}

enum verdict : __u8 {
	REPEAT,
	FIRST,
	TABLE_FULL,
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
static __always_inline enum verdict merge_packet(__u64 hash, bool side, bool by_new_path)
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

// admit decides on a packet of a route with two paths. With no window, or once
// the table has been full, it flips to the new path at its first packet.
static __always_inline bool admit(const struct packet *p, const struct route *route, bool by_second)
{
	struct budget_key flip = { p->channel, route->serial, FLIPPED };
	bool flipped = route->flags & SUCCESSOR && bpf_map_lookup_elem(&budgets, &flip);

	if (route->flags & MERGE && !flipped) {
		bool side = by_second == (route->second > route->incoming);
		enum verdict verdict = merge_packet(fingerprint(p, route), side, by_second && route->flags & SUCCESSOR);

		if (verdict == REPEAT)
			count(MERGED);
		if (verdict != TABLE_FULL)
			return verdict == FIRST;
		count(MERGE_FULL);
	}
	if (!by_second)
		return !flipped;
	if (route->flags & SUCCESSOR && !flipped)
		bpf_map_update_elem(&budgets, &flip, &(struct budget){}, BPF_ANY);
	return route->flags & SUCCESSOR;
}
