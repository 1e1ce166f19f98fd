// Keeping the order of a route with two paths, whatever its payload.
//
// Each path brings its packets in order, and numbers them as they come. The gate's turn holds
// the ordinal up to which each has been dealt with. A packet goes on when it has come by both,
// and is next on both. Only then is it certain that neither has an earlier one to bring. So the
// stream keeps the pace of the slower path, and the daemon has work only when one loses a packet.
//
// A trusted path need not wait: the old one in a switchover, and one whose partner is silent.
#pragma once

#include "gate.h"
#include "paths.h"

#define ORDINALS 0x7fffffffULL

static __always_inline __u32 ordinal_shift(bool side)
{
	return side ? 33 : 1;
}

static __always_inline bool is_next(__u64 turn, bool side, __u32 ordinal)
{
	return !(((turn >> ordinal_shift(side)) + 1 - ordinal) & ORDINALS);
}

static __always_inline __u64 with_ordinal(__u64 turn, bool side, __u32 ordinal)
{
	return (turn & ~(ORDINALS << ordinal_shift(side))) | (ordinal & ORDINALS) << ordinal_shift(side);
}

// take_ordinals returns the first of so many. A path may come by several CPUs.
static __always_inline __u32 take_ordinals(struct gate *g, bool side, __u32 count)
{
	return __sync_fetch_and_add(side ? &g->brought[1] : &g->brought[0], count) + 1;
}

// set_trust is for the daemon too, which must not send what a foreign path has brought.
static __always_inline void set_trust(struct gate *g, struct paths *p, const struct route *route, const struct copy *c)
{
	__u8 trusted = !is_live(route) || p->likeness != SHARED ? 1 << p->carrier : 0;

	if (silence_of(p, !c->side, c->now) > c->window)
		trusted |= 1 << c->side;
	g->trusted = trusted;
	g->foreign = p->likeness != SHARED && carrier_delivers(p, c) ? 1 << !p->carrier : 0;
}

// pass_in_order lets a deferred copy go if it is its turn. Otherwise it stays DEFERRED.
__noinline int pass_in_order(__u32 number, struct copy *c)
{
	struct gate *g = find_gate(number);

	if (!g || !c)
		return DEFERRED;

	__u64 turn = turn_of(g), next = with_ordinal(turn, c->side, c->position);

	if (!is_next(turn, c->side, c->position))
		return DEFERRED;
	if (!c->owed)
		return move_turn(g, turn, next) ? REPEAT : DEFERRED;
	if (c->first)
		return g->trusted & 1 << c->side ? take_turn(g, c, turn, next) : DEFERRED;
	if (!is_next(turn, !c->side, c->twin))
		return DEFERRED;
	return take_turn(g, c, turn, with_ordinal(next, !c->side, c->twin));
}

// pass_out_of_order is for a copy that cannot wait. The gate gives up on all that are before it.
__noinline int pass_out_of_order(__u32 number, struct copy *c)
{
	struct gate *g = find_gate(number);

	if (!g || !c)
		return REPEAT;
	if (c->first && g->foreign & 1 << c->side && acting != WATCHING)
		return REPEAT;
	g->unordered_at = c->now | 1;
	move_turn(g, turn_of(g), with_ordinal(with_ordinal(0, 0, g->brought[0]), 1, g->brought[1]));
	if (!c->owed || !claim(c))
		return REPEAT;
	note_unordered(g, c);
	return FIRST;
}

// hold_behind is for a route that has just lost its second path. While the daemon has earlier
// packets, later ones must go the same way. So must the rest of a datagram's fragments.
__noinline int hold_behind(frame_t *frame, struct held *h, __u32 network, __u32 identity)
{
	struct gate *g = h ? find_gate(h->gate) : NULL;

	if (!g)
		return false;
	if (!(identity & FRAGMENT_OFFSET_MASK) && !*(volatile __u32 *)&g->handed) {
		g->refused[0] = g->refused[1] = true;
		return false;
	}
	h->serial = g->serial;
	h->copy.side = g->survivor;
	h->unjudged = true;
	return hold_unjudged(frame, h, network, identity);
}
