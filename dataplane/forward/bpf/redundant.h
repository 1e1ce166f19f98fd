// Making one stream of two legs with different addresses. See forwarding.RedundantStream.
//
// A merge gives each packet a position (numbering.h), by which the merge's records tell its
// first copy, and its gate keeps the order. A failover forwards the active leg. So does a merge,
// for what its channels carry beside the numbered flow, such as RTCP.
#pragma once

#include "fingerprint.h"
#include "tally.h"

#define RTP_VERSION 2
#define FLOW_TIMEOUT (1000 * MILLISECOND)

// read_field returns false if the payload is too short.
static __always_inline bool read_field(frame_t *frame, const struct field *f, __u32 start, __u32 end, __u64 *value)
{
	__u64 octets = 0, last = f->length - 1;

	barrier_var(last);
	if (last >= sizeof(octets) || start + f->offset + last >= end || load_bytes(frame, start + f->offset, &octets, last + 1))
		return false;
	octets = bpf_be64_to_cpu(octets);
	*value = f->little_endian ? __builtin_bswap64(octets) : octets >> 8 * (7 - last);
	return true;
}

// read_number reads a UDP payload.
__noinline int read_number(frame_t *frame, __u32 gate, __u32 start, __u32 end, struct numbered *n)
{
	struct gate *g = find_gate(gate);
	struct {
		__u8 flags, type;
		__be16 sequence;
		__be32 timestamp, ssrc;
	} rtp; // RFC 3550 §5.1

	if (!g || !n)
		return 0;

	const struct stream *s = &g->stream;
	__u64 count = 1;

	if (s->mode == SEQUENCE_MERGE) {
		n->has_number = read_field(frame, &s->sequence, start, end, &n->number);
		if (s->count.length && !read_field(frame, &s->count, start, end, &count))
			n->has_number = false;
		// MoldUDP64 ends a session with a count of all ones, and no message.
		n->count = s->count.length == 2 && count == 0xffff ? 0 : count;
		return 0;
	}
	n->has_number = n->rtcp = false;
	if (start + sizeof(rtp) > end || load_bytes(frame, start, &rtp, sizeof(rtp)) || rtp.flags >> 6 != RTP_VERSION)
		return 0;
	n->rtcp = rtp.type >= 192 && rtp.type <= 223; // RFC 5761 §4
	n->has_number = !n->rtcp;
	n->number = bpf_ntohs(rtp.sequence);
	n->count = 1;
	n->ssrc = rtp.ssrc;
	return 0;
}

// choose_leg counts the active leg's silence only while the other delivers, so that a pause
// of the sender is no failure.
static __always_inline void choose_leg(struct stream *s, bool side, struct leg *own, const struct leg *other, __u64 now)
{
	__u64 gap = now - own->heard;
	bool was_silent = elapsed(own->heard, now, s->silence);

	if (was_silent)
		own->back_since = now;
	if (side == s->active)
		s->waited = 0;
	else if (own->heard > other->heard && (__s64)gap > 0)
		s->waited += gap < s->silence / 2 ? gap : s->silence / 2;
	own->heard = now;

	bool reverts = !side && s->revert_after && elapsed(own->back_since, now, s->revert_after);

	if (side != s->active && (reverts || s->waited >= s->silence)) {
		s->active = side;
		s->waited = 0;
		s->failovers++;
	}
}

// is_main_flow takes the lowest port for the stream's, since RTCP and FEC use those above it.
static __always_inline bool is_main_flow(const struct stream *s, struct leg *own, const struct numbered *n)
{
	if (!n->port || n->rtcp || (s->mode != FAILOVER && !n->has_number))
		return false;
	if (!own->fixed_port && (!own->port || n->port < own->port || elapsed(own->flow_heard, n->now, FLOW_TIMEOUT)))
		own->port = n->port;
	if (n->port != own->port)
		return false;
	own->source_port = n->source_port;
	return true;
}

// hear_leg returns FIRST or REPEAT, or DEFERRED for a copy that is to be merged.
__noinline int hear_leg(__u32 gate, const struct numbered *n, struct copy *c)
{
	struct gate *g = find_gate(gate);
	struct lock *lock = lock_for(gate);

	if (!g || !lock || !n || !c)
		return REPEAT;

	struct stream *s = &g->stream;
	struct leg *own = leg_of(s, c->side), *other = leg_of(s, !c->side);

	bpf_spin_lock(&lock->spin);
	own->packets++;
	settle(s, n->now);
	choose_leg(s, c->side, own, other, n->now);

	bool main = is_main_flow(s, own, n);
	enum verdict verdict = c->side == s->active ? FIRST : REPEAT;

	if (main && s->mode != FAILOVER) {
		verdict = DEFERRED;
	} else if (main) {
		if (n->has_number)
			count_skipped(s, own, n);
		own->flow_heard = n->now;
	}
	if (verdict == FIRST && s->mode == FAILOVER && c->side)
		own->saved.total++;
	bpf_spin_unlock(&lock->spin);
	return verdict;
}

// place_copy gives a copy its position.
__noinline int place_copy(__u32 gate, const struct numbered *n, struct copy *c)
{
	struct gate *g = find_gate(gate);
	struct lock *lock = lock_for(gate);

	if (!g || !lock || !n || !c)
		return 0;

	struct stream *s = &g->stream;
	struct leg *own = leg_of(s, c->side), *other = leg_of(s, !c->side);

	bpf_spin_lock(&lock->spin);
	c->spacing = is_quiet(s, own, n) ? 0 : age_of(own->flow_heard >> TICK_SHIFT, c->now);
	c->position = position_of(s, own, other, n);
	own->flow_heard = n->now;
	bpf_spin_unlock(&lock->spin);
	return 0;
}

// is_late holds for a first copy that the stream has gone on without.
static __always_inline bool is_late(const struct gate *g, const struct copy *c)
{
	if ((__s64)(c->position - g->stream.settled) < 0)
		return true;
	if (g->stream.immediate || (g->unordered_at && age_of(g->unordered_at, c->now) <= c->window))
		return false;
	return (__s64)(2 * c->position - (turn_of(g) & ~SHUT)) < 0;
}

// judge_leg returns FIRST, REPEAT or DEFERRED.
__noinline int judge_leg(__u32 gate, const struct numbered *n, struct copy *c)
{
	struct gate *g = find_gate(gate);

	if (!g || !n || !c)
		return REPEAT;

	enum verdict verdict = hear_leg(gate, n, c);

	if (verdict != DEFERRED)
		return verdict;
	place_copy(gate, n, c);

	// A heartbeat has the number of the next message, and no count.
	c->hash = finish_hash(mix(mix(mix(~0ULL, g->serial), c->position), !n->count));
	c->span = n->count;
	c->window = 2 * g->stream.max_skew >> TICK_SHIFT; // as long as a position is unsettled
	c->from = 0;
	c->to = DATAGRAM_END;
	c->unique = n->count;
	c->intent = TO_DEFER;

	bool late = is_late(g, c);

	if (remember(c) == TABLE_FULL) // the stream goes on by whichever leg is ahead
		c->first = c->owed = (__s64)(c->position - g->stream.highest) >= 0;
	tally_copy(gate, c, late);
	if (!c->owed)
		return REPEAT;
	if (c->first && late) {
		claim(c); // or the other leg's copy would be forwarded
		return REPEAT;
	}
	if (g->stream.immediate)
		return claim(c) ? FIRST : REPEAT;
	return DEFERRED;
}

// pass_leg_out_of_order is for a copy that cannot wait.
__noinline int pass_leg_out_of_order(__u32 gate, struct copy *c)
{
	struct gate *g = find_gate(gate);

	if (!g || !c || !claim(c))
		return REPEAT;

	__u64 turn = turn_of(g), next = 2 * (c->position + c->span);

	note_unordered(g, c);
	if ((__s64)(next - turn) > 0)
		move_turn(g, turn, next);
	return FIRST;
}

// pass_leg_in_order lets a deferred copy go if it is its turn, or past it. Otherwise the daemon gets the first.
__noinline int pass_leg_in_order(frame_t *frame, struct held *h, __u32 network)
{
	struct gate *g = h ? find_gate(h->gate) : NULL;

	if (!g)
		return REPEAT;

	struct copy *c = &h->copy;
	__s64 early = 2 * c->position - (turn_of(g) & ~SHUT);
	enum verdict verdict = early ? DEFERRED : take_turn(g, c, 2 * c->position, 2 * (c->position + c->span));

	if (verdict != DEFERRED)
		return verdict;
	if (early >= 0 && (c->first ? hold(frame, h, network) : daemon_holds()))
		return DEFERRED;
	return pass_leg_out_of_order(h->gate, c);
}

// A leg walk visits a packet's datagrams.
struct leg_walk {
	frame_t *frame;
	const struct datagrams *d;
	struct held *h;
	struct numbered *n;
};

static long merge_nth_of_leg(__u32 i, struct leg_walk *w)
{
	const struct datagrams *d = w->d;
	struct held *h = w->h;

	if (d->header && !is_fragment(d->identity))
		read_number(w->frame, h->gate, d->start + i * d->size, d->start + i * d->size + length_of(d, i), w->n);

	enum verdict verdict = judge_leg(h->gate, w->n, &h->copy);

	if (verdict == DEFERRED && h->unjudged)
		verdict = pass_leg_out_of_order(h->gate, &h->copy);
	if (verdict != REPEAT)
		h->verdict = verdict;
	return 0;
}

// merge_legs decides on a packet of a leg. If that is several datagrams and the daemon cannot
// cut it, it goes on whole if any of them is new.
__noinline int merge_legs(frame_t *frame, const struct datagrams *d, struct held *h, __u32 network, struct numbered *n)
{
	struct gate *g = h ? find_gate(h->gate) : NULL;

	if (!g || !d || !n)
		return REPEAT;

	const __be16 *ports = (const __be16 *)&d->ports;

	h->serial = g->serial;
	h->unjudged = g->stream.mode != FAILOVER && (count_of(d) > 1 || is_fragment(d->identity));
	if (h->unjudged && hold_unjudged(frame, h, network, d->identity))
		return DEFERRED;
	*n = (struct numbered){ .now = bpf_ktime_get_ns(), .source_port = bpf_ntohs(ports[0]), .port = bpf_ntohs(ports[1]) };
	h->verdict = REPEAT;
	bpf_loop(count_of(d), merge_nth_of_leg, &(struct leg_walk){ frame, d, h, n }, 0);
	return h->verdict == DEFERRED ? pass_leg_in_order(frame, h, network) : h->verdict;
}
