// The merge's memory: a record for each fingerprint.
//
// A record keeps by how many copies one side leads the other, and a copy is the first if it
// puts its own side in the lead. Counting, unlike a set of packets seen, lets a stream repeat
// a packet.
//
// A fingerprint may be in either of two buckets, and a new one goes to the emptier. So no
// bucket overflows while the table is under half full. To resize the table, the daemon puts a
// second one beside it. New records go there, and the older table goes when it is out of date.
#pragma once

#include "packet.h"

#define WAYS 8
#define MAX_WINDOW 6000000 // in ticks
#define GAP_SHIFT 7        // so that MAX_WINDOW fits 16 bits
#define MAX_LEAD 32000
#define DATAGRAM_END 0xffff

struct record {
	__u32 check;   // the half of the fingerprint that is not the tag
	__u32 seen[2]; // when each side last brought a copy
	__u32 ordinal; // of the latest first copy, among its side's packets
	__u16 gap;     // between the latest copy and the one before on its side
	__s16 lead;    // by how many copies side 1 leads; negative if side 0 does
	__u16 owed;    // first copies that have not been forwarded
	__u16 sent;    // how far the datagram has been, if in fragments
};

// A search reads only a bucket's first cache line.
struct bucket {
	__u32 tags[WAYS]; // zero if unused
	__u32 expiry[WAYS];
	struct record records[WAYS];
};

SLOTS(merge_tables, 2, BPF_MAP_TYPE_ARRAY, sizeof(__u32), sizeof(struct bucket), 1, BPF_F_INNER_MAP);

// What is to happen to a packet, if it has not been forwarded yet.
enum intent : __u8 {
	TO_SEND,
	TO_WITHHOLD, // it is sent only when the other side brings it too
	TO_DEFER,    // it is sent by whoever claims it
	TO_CLAIM,    // this is no further copy, but a deferred one that is to be sent now
};

enum verdict : __u8 {
	REPEAT,
	FIRST,
	TABLE_FULL,
	DEFERRED,
	OVERLAP, // its start has been forwarded, in the other side's fragments
	MIXED,   // of a packet whose segments differ
	IN_TURN, // FIRST, and its gate stays shut until end_turn
};

// A copy is a datagram or a fragment that has come by one side.
struct copy {
	__u64 hash;
	__u64 position; // its ordinal on its side; in a redundant stream, its extended sequence number
	__u32 span;     // how many positions it takes up
	__u32 now, window;
	__u32 spacing;  // the ticks since its side's last packet
	__u16 from, to; // its part of the datagram
	bool side;
	bool by_new_path;
	bool overdue; // it has waited for its route, and the other side may have begun after it
	bool unique; // its stream never repeats a packet, so any further copy is a repeat
	enum intent intent;

	// What the record tells.
	__u32 twin;     // the ordinal of the first copy
	__u32 twin_age;
	__u16 sent;     // for OVERLAP
	bool first;
	bool recurring; // one side has brought it twice within a window
	bool withheld;  // its path is not believed yet
	bool owed;      // it is DEFERRED, and has not been forwarded
};

// A home is where one table may have a fingerprint. Both its buckets are under the same lock.
struct home {
	struct bucket *left, *right;
};

// A place is one of a home's ways.
struct place {
	struct bucket *bucket;
	__u64 way;
};

#define NO_WAY (2 * WAYS)

static __always_inline __u32 tag_of(__u64 hash)
{
	return hash >> 32 ?: 1;
}

static __always_inline bool find_home(__u32 slot, __u64 hash, struct home *home)
{
	void *table = map_in(&merge_tables, slot);
	__u32 mask = slot ? merge_masks[1] : merge_masks[0];
	__u32 left = hash & mask, right = (hash >> 32 & mask & -LOCKS) | left % LOCKS;

	if (!table)
		return false;
	home->left = bpf_map_lookup_elem(table, &left);
	if (!home->left)
		return false;
	home->right = bpf_map_lookup_elem(table, &right);
	return home->right;
}

// place_of passes the way through memory. The verifier then goes on with one unknown way, and not with each.
static __always_inline struct place place_of(const struct home *home, struct lock *lock, __u32 way)
{
	*(volatile __u32 *)&lock->scratch = way;
	way = *(volatile __u32 *)&lock->scratch;
	return (struct place){ way < WAYS ? home->left : way < NO_WAY ? home->right : NULL, way % WAYS };
}

static __always_inline __u32 search_home(const struct home *home, __u64 hash)
{
#pragma nounroll
	for (int i = 0; i < NO_WAY; i++) {
		const struct bucket *b = i < WAYS ? home->left : home->right;

		if (b->tags[i % WAYS] == tag_of(hash) && b->records[i % WAYS].check == (__u32)hash)
			return i;
	}
	return NO_WAY;
}

// below returns all ones or zero, for two numbers under 2^63. It has no branch, whose every
// combination the verifier would follow.
static __always_inline __u64 below(__u64 a, __u64 b)
{
	__s64 difference = a - b;

	barrier_var(difference);
	difference >>= 63;
	barrier_var(difference);
	return difference;
}

// staleness is how long a way has been free. It is zero for one that is in use.
static __always_inline __u32 staleness(const struct bucket *b, __u64 way, __u32 now)
{
	return ((now - b->expiry[way]) & below(MAX_WINDOW, b->expiry[way] - now)) | below(b->tags[way], 1);
}

// rank_bucket orders buckets by their free ways. Its low bits name the way that has been free for longest.
static __always_inline __u64 rank_bucket(const struct bucket *b, __u32 now)
{
	__u64 free = 0, stalest = 0;

#pragma nounroll
	for (int i = 0; i < WAYS; i++) {
		__u64 way = (__u64)staleness(b, i, now) * WAYS + i;

		free += below(WAYS - 1, way) & 1;
		stalest ^= (stalest ^ way) & below(stalest, way);
	}
	return free * WAYS + stalest % WAYS;
}

static __always_inline __u32 free_way(const struct home *home, __u32 now)
{
	__u64 left = rank_bucket(home->left, now), right = rank_bucket(home->right, now);

	if (right / WAYS > left / WAYS)
		return WAYS + right % WAYS;
	return left / WAYS ? left % WAYS : NO_WAY;
}

// realign handles a side that brings a packet for the first time in a window,
// while the other has brought it many times. Those copies will never be matched,
// since this side was not delivering then. Nothing tells which of them, if any, is
// the same packet as this one, so it is taken to be the nearest in time.
//
// On a new path, a lone copy counts as the same packet at any age, since
// a router there may hold a source's first packets. If that guess is wrong, the
// old path still delivers the packet.
static __always_inline __s32 realign(const struct record *r, const struct copy *c, __s32 behind)
{
	if (c->twin_age > c->window)
		return c->by_new_path && behind == 1;
	if (behind > 1)
		return c->twin_age < (r->gap << GAP_SHIFT) / 2;
	return behind;
}

// count_copy_of finds out whether a copy is the first.
static __always_inline void count_copy_of(struct record *r, struct copy *c)
{
	__u32 own = age_of(c->side ? r->seen[1] : r->seen[0], c->now);
	__s32 behind = c->side ? -r->lead : r->lead;

	c->twin_age = age_of(c->side ? r->seen[0] : r->seen[1], c->now);
	c->recurring = own <= c->window || (!c->unique && r->gap << GAP_SHIFT < c->window);
	if (c->unique) {
		behind = own <= c->window || c->twin_age <= c->window;
	} else if (behind > 0 && own > c->window) {
		behind = realign(r, c, behind);
		if (r->owed > behind)
			r->owed = behind;
	}
	if (behind <= 0 && own > c->window)
		r->owed = 0;
	if (behind < -MAX_LEAD)
		behind = -MAX_LEAD;
	r->lead = c->side ? 1 - behind : behind - 1;
	r->gap = (own < MAX_WINDOW ? own : MAX_WINDOW) >> GAP_SHIFT;
	if (c->side)
		r->seen[1] = c->now;
	else
		r->seen[0] = c->now;

	c->first = behind <= 0;
	c->twin = r->ordinal;
	if (c->first) {
		r->ordinal = c->position;
		r->owed += r->owed < MAX_LEAD;
	}
}

static __always_inline enum verdict pay(struct record *r, const struct copy *c)
{
	r->owed--;
	r->sent = c->to;
	return FIRST;
}

// send_rest decides on a piece of a datagram whose start has been dealt with.
static __always_inline enum verdict send_rest(struct record *r, struct copy *c)
{
	if (r->owed || c->intent != TO_SEND || c->to <= r->sent)
		return REPEAT;
	if (c->from > r->sent) // one before it is missing
		return FIRST;
	c->sent = r->sent;
	r->sent = c->to;
	return c->from == c->sent ? FIRST : OVERLAP;
}

static __always_inline enum verdict judge_copy(struct record *r, struct copy *c)
{
	if (c->intent == TO_CLAIM)
		return r->owed ? pay(r, c) : REPEAT;
	if (c->from)
		return send_rest(r, c);
	count_copy_of(r, c);
	c->owed = r->owed;
	if (c->intent == TO_DEFER)
		return DEFERRED;
	if (c->first && c->intent == TO_WITHHOLD)
		return REPEAT;
	return r->owed ? pay(r, c) : send_rest(r, c);
}

// remember counts a copy, and says what to do with it. A claim or a later fragment makes no
// record, and gets TABLE_FULL if it finds none. A record stays for a window from its first
// copy, and after that until its way is needed.
__noinline int remember(struct copy *c)
{
	if (!c)
		return TABLE_FULL;

	struct lock *lock = lock_for(c->hash);
	__u32 newer = newer_table & 1;
	struct home home, old_home;

	if (!lock || !find_home(newer, c->hash, &home))
		return TABLE_FULL;

	bool resizing = find_home(!newer, c->hash, &old_home), adds = c->intent != TO_CLAIM && !c->from;
	struct place at, old = {};

	bpf_spin_lock(&lock->spin);
	at = place_of(&home, lock, search_home(&home, c->hash));
	if (!at.bucket && resizing)
		old = place_of(&old_home, lock, search_home(&old_home, c->hash));
	if (!at.bucket && adds) {
		at = place_of(&home, lock, free_way(&home, c->now));
		if (at.bucket && old.bucket) {
			at.bucket->records[at.way] = old.bucket->records[old.way];
			old.bucket->tags[old.way] = 0;
		} else if (at.bucket) {
			__u32 never = c->now - LONG_AGO;

			at.bucket->records[at.way] = (struct record){ .check = c->hash, .seen = { never, never }, .gap = 0xffff };
		}
	}
	if (!at.bucket)
		at = old;

	enum verdict verdict = TABLE_FULL;

	if (at.bucket)
		verdict = judge_copy(&at.bucket->records[at.way], c);
	if (at.bucket && adds && (c->first || old.bucket)) {
		at.bucket->tags[at.way] = tag_of(c->hash);
		at.bucket->expiry[at.way] = c->now + c->window;
	}
	bpf_spin_unlock(&lock->spin);

	if (adds && verdict == TABLE_FULL) {
		c->first = c->owed = true;
		count(MERGE_FULL);
	}
	if (adds && c->first)
		count_many(RECORD_TICKS, c->window);
	return verdict;
}

// claim reports whether it is for the caller to send a deferred copy.
static __always_inline bool claim(struct copy *c)
{
	c->intent = TO_CLAIM;
	return remember(c) != REPEAT;
}

const enum verdict *unused_verdict __attribute__((unused));
