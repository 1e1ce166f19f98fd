// Merging two paths of one stream, so that each packet goes on once.
//
// fingerprint.h names a packet, records.h tells whether it has come before, paths.h whether its
// path may be believed, and order.h whether it is its turn.
#pragma once

#include "fingerprint.h"
#include "order.h"

#define FRAGMENT_NOTES 4096

// A fragment note leads a datagram's later fragments to the record of its first. It has no
// lock: if two CPUs write at once, the halves do not match, and it stands for no datagram.
struct fragment_note {
	__u64 check; // the datagram's name, exclusive-or the next word
	__u64 hash;
};

MAP(fragment_notes, BPF_MAP_TYPE_ARRAY, __u32, struct fragment_note, FRAGMENT_NOTES, 0);

// seed_of is the same whichever of the two ports is the incoming one.
static __always_inline __u64 seed_of(const struct route *route)
{
	return (__u64)route->counter << 32 | (route->incoming + route->second);
}

// remember_fragment lets the other path bring the datagram whole, or cut in other places. A
// fragment whose first has not come is a packet like any other.
__noinline int remember_fragment(struct copy *c, __u64 seed, __u32 identification)
{
	if (!c)
		return TABLE_FULL;

	__u64 name = finish_hash(mix(seed, identification << 1 | c->side)), own = c->hash;
	__u32 index = name % FRAGMENT_NOTES;
	struct fragment_note *note = bpf_map_lookup_elem(&fragment_notes, &index);

	if (!note)
		return TABLE_FULL;
	if (!c->from) {
		*note = (struct fragment_note){ name ^ own, own };
		return remember(c);
	}
	c->hash = *(volatile __u64 *)&note->hash;

	enum verdict verdict = (note->check ^ c->hash) == name ? remember(c) : TABLE_FULL;

	if (verdict != TABLE_FULL)
		return verdict;
	c->hash = own;
	c->from = 0;
	c->to = DATAGRAM_END;
	return remember(c);
}

// begin_copy notes a copy's path, and sets what is to happen to it if it is the first.
__noinline int begin_copy(const struct route *route, struct copy *c)
{
	struct counter *counter = route ? find_counter(route->counter) : NULL;

	if (!counter || !c)
		return 0;

	struct paths *p = &counter->paths;
	bool by_second = c->side != first_side(route);

	c->window = window;
	c->by_new_path = by_second && route->flags & SUCCESSOR;
	hear_path(p, route, c);
	c->intent = TO_SEND;
	if (acting == WATCHING) // the earlier programs have decided
		return 0;
	if (c->side != p->carrier && (!(route->flags & MERGE) || (!c->overdue && distrusts_other(p, c))))
		c->intent = TO_WITHHOLD;
	return 0;
}

// end_copy learns from what the record has told. It reports whether a copy with no record may go on.
__noinline int end_copy(const struct route *route, const struct copy *c, bool full)
{
	struct counter *counter = route ? find_counter(route->counter) : NULL;

	if (!counter || !c)
		return false;

	struct paths *p = &counter->paths;
	bool withheld = c->withheld;

	if (full) {
		withheld = c->side != p->carrier && silence_of(p, p->carrier, c->now) <= c->window;
		p->crowded_at = c->now | 1;
		if (!withheld) // the other side's copy could not be told for a repeat
			p->carrier = c->side;
	}
	if (withheld && c->first && c->side != first_side(route))
		p->withheld_at = c->now | 1;
	if (!c->from && !(route->flags & BY_REGISTER))
		weigh(p, route, c);

	struct gate *g = route->flags & ORDERED ? find_gate(route->gate) : NULL;

	if (g)
		set_trust(g, p, route, c);
	return !withheld;
}

// merge_copy returns FIRST, REPEAT or OVERLAP, or DEFERRED for a copy that has an ordinal.
// With no window it flips to the new path at that one's first packet.
__noinline int merge_copy(const struct route *route, struct copy *c, __u32 identity)
{
	if (!route || !c)
		return REPEAT;
	begin_copy(route, c);
	c->withheld = c->intent == TO_WITHHOLD;
	if (!(route->flags & MERGE))
		return c->withheld ? REPEAT : FIRST;
	if (c->span)
		c->intent = TO_DEFER;

	enum verdict verdict = is_fragment(identity) ? remember_fragment(c, seed_of(route), identity >> 16) : remember(c);
	bool may_go = end_copy(route, c, verdict == TABLE_FULL);

	if (verdict == TABLE_FULL)
		return may_go ? FIRST : REPEAT;
	if (verdict == REPEAT || (verdict == DEFERRED && !c->first))
		count(MERGED);
	return verdict;
}

// sees_fragments reports whether a route has had any, and takes note of one.
static __always_inline bool sees_fragments(const struct route *route, __u32 identity)
{
	struct counter *counter = find_counter(route->counter);

	if (counter && is_fragment(identity))
		counter->paths.fragments = true;
	return counter && counter->paths.fragments;
}

// describe_copy fills in the nth datagram's fingerprint, and which part of the whole it is.
__noinline int describe_copy(frame_t *frame, const struct route *route, const struct datagrams *d, __u32 n, struct copy *c)
{
	if (!route || !d || !c)
		return 0;
	c->from = (d->identity & FRAGMENT_OFFSET_MASK) * 8;
	c->to = d->identity & MORE_FRAGMENTS ? c->from + d->header + d->size : DATAGRAM_END;
	if (!(route->flags & MERGE))
		return 0;
	if (may_have_fragments(d, n, sees_fragments(route, d->identity)))
		c->hash = prefix_fingerprint(frame, d, seed_of(route), n);
	else
		c->hash = fingerprint(frame, d, seed_of(route), n, ~0U);
	return 0;
}

// note_repeat is global, so that the verifier does not follow each value of the set.
__noinline int note_repeat(struct segment_set *repeats, __u32 n)
{
	if (repeats && n < 64)
		repeats->bits[0] |= 1ULL << n;
	else if (repeats)
		repeats->bits[1] |= 1ULL << n % 64;
	return 0;
}

struct datagram_walk {
	frame_t *frame;
	const struct route *route;
	const struct datagrams *d;
	struct held *h;
};

static long merge_nth(__u32 n, struct datagram_walk *w)
{
	describe_copy(w->frame, w->route, w->d, n, &w->h->copy);

	int verdict = merge_copy(w->route, &w->h->copy, w->d->identity);

	if (verdict == REPEAT)
		note_repeat(&w->h->repeats, n);
	w->h->verdict = !n || w->h->verdict == verdict ? verdict : MIXED;
	return 0;
}

// merge_datagrams returns a verdict for them all, and notes which are repeats.
__noinline int merge_datagrams(frame_t *frame, const struct route *route, const struct datagrams *d, struct held *h)
{
	struct datagram_walk w = { frame, route, d, h };

	if (!route || !d || !h)
		return REPEAT;
	h->copy.span = 0;
	bpf_loop(count_of(d), merge_nth, &w, 0);
	return h->verdict == OVERLAP && count_of(d) > 1 ? FIRST : h->verdict;
}

// merge_in_order leaves it to the daemon to cut a packet into its datagrams, or to put one
// together. If that cannot, it returns MIXED for merge_datagrams to decide.
__noinline int merge_in_order(frame_t *frame, const struct route *route, const struct datagrams *d, struct held *h, __u32 network)
{
	struct gate *g = route ? find_gate(route->gate) : NULL;

	if (!g || !d || !h)
		return REPEAT;

	struct copy *c = &h->copy;

	h->serial = g->serial;
	h->unjudged = count_of(d) > 1 || is_fragment(d->identity);
	c->span = d->identity & FRAGMENT_OFFSET_MASK ? 0 : count_of(d);
	c->position = take_ordinals(g, c->side, c->span);
	if (h->unjudged) {
		sees_fragments(route, d->identity);
		if (hold_unjudged(frame, h, network, d->identity))
			return DEFERRED;
		note_unordered(g, c);
		return MIXED;
	}
	describe_copy(frame, route, d, 0, c);

	enum verdict verdict = merge_copy(route, c, d->identity);

	if (verdict == DEFERRED)
		verdict = pass_in_order(route->gate, c);
	if (verdict == DEFERRED && !hold(frame, h, network))
		verdict = pass_out_of_order(route->gate, c);
	return verdict;
}
