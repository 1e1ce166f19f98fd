// What a route knows of its two paths: whether they carry the same packets, and which of them
// is the carrier. The carrier's packets never wait for the other's.
//
//	ON_TRIAL -> SHARED      packets have come by both
//	ON_TRIAL -> DISJOINT    both deliver, and two windows have brought no such packet
//	SHARED <-> DISJOINT     the same, later on
//
// Until the paths are SHARED, the other path's packets are withheld: each goes on only if the
// carrier brings it too. So two encoders with one address are never interleaved, and one stream
// loses nothing. The same holds while the table is too crowded to tell repeats.
//
// Nothing here takes a lock. A race may delay a verdict, but each packet is still either
// forwarded or owed.
#pragma once

#include "records.h"

#define PROOF 4 // matches, since two encoders may well share a packet of stuffing

static __always_inline bool first_side(const struct route *route)
{
	return route->incoming > route->second;
}

// is_live holds if both paths are to stay. Registers that are accepted after a switchover are about to stop.
static __always_inline bool is_live(const struct route *route)
{
	return (route->flags & (ACCEPT | SUCCESSOR | BY_REGISTER)) == ACCEPT;
}

static __always_inline __u32 silence_of(const struct paths *p, bool side, __u32 now)
{
	return age_of(side ? p->heard[1] : p->heard[0], now);
}

static __always_inline void set_heard(struct paths *p, bool side, __u32 when)
{
	if (side)
		p->heard[1] = when;
	else
		p->heard[0] = when;
}

static __always_inline void restart_trial(struct paths *p)
{
	p->trial_began = 0;
	p->tried = p->matched = 0;
}

// hear_path notes a packet, and chooses the carrier.
static __always_inline void hear_path(struct paths *p, const struct route *route, struct copy *c)
{
	bool first = first_side(route), successor = route->flags & SUCCESSOR;
	__u32 never = c->now - LONG_AGO;

	if (p->serial != route->serial)
		*p = (struct paths){ .serial = route->serial, .heard = { never, never }, .carrier = first, .fragments = p->fragments };
	if (route->flags & BY_REGISTER) // a Register may be lost on its way through two daemons
		p->likeness = SHARED;

	__u32 other_silence = silence_of(p, !c->side, c->now);

	if (other_silence > 2 * LONG_AGO) // or the clock would come round to it
		set_heard(p, !c->side, never);
	c->spacing = silence_of(p, c->side, c->now);
	set_heard(p, c->side, c->now);
	if (c->side == p->carrier && c->spacing < c->window && c->spacing > p->longest_gap)
		p->longest_gap = c->spacing;

	if (!(route->flags & MERGE))
		p->carrier = successor && (p->carrier != first || c->side != first) ? !first : first;
	else if (successor ? p->likeness == SHARED && !p->crowded_at : !is_live(route))
		p->carrier = first;
	else if (!successor && other_silence > c->window)
		p->carrier = c->side;
}

static __always_inline bool is_crowded(struct paths *p, const struct copy *c)
{
	if (p->crowded_at && age_of(p->crowded_at, c->now) > c->window)
		p->crowded_at = 0;
	return p->crowded_at;
}

// carrier_delivers is quick to give up on a carrier while on trial, since the route may have
// changed because that path has failed.
static __always_inline bool carrier_delivers(struct paths *p, const struct copy *c)
{
	__u32 patience = c->window;

	if (p->likeness == ON_TRIAL && !is_crowded(p, c) && 2 * p->longest_gap < patience)
		patience = 2 * p->longest_gap > c->window / 4 ? 2 * p->longest_gap : c->window / 4;
	return silence_of(p, p->carrier, c->now) <= patience;
}

// distrusts_other reports whether the packets of the path that is not the carrier are withheld.
static __always_inline bool distrusts_other(struct paths *p, const struct copy *c)
{
	return (p->likeness != SHARED || is_crowded(p, c)) && carrier_delivers(p, c);
}

static __always_inline void conclude(struct paths *p, const struct route *route, enum likeness likeness)
{
	p->likeness = likeness;
	restart_trial(p);
	if (likeness == DISJOINT && route->flags & SUCCESSOR) {
		p->carrier = !first_side(route);
		p->withheld_at = 0;
	}
}

// weigh takes a copy as evidence. One that recurs is none, since nothing tells which is its twin.
static __always_inline void weigh(struct paths *p, const struct route *route, const struct copy *c)
{
	bool match = !c->recurring && !c->first;

	if (is_crowded(p, c) || silence_of(p, !c->side, c->now) > c->window || (match && p->likeness == SHARED)) {
		if (p->trial_began)
			restart_trial(p);
		return;
	}
	if (!p->trial_began)
		p->trial_began = c->now | 1;
	if (c->side != p->carrier && !c->recurring && p->tried < PROOF)
		p->tried++;
	p->matched += match;

	if (p->matched >= PROOF || (match && p->matched >= p->tried && p->likeness == ON_TRIAL))
		conclude(p, route, SHARED);
	else if (age_of(p->trial_began, c->now) > 2 * c->window)
		conclude(p, route, 2 * p->matched >= p->tried ? SHARED : DISJOINT);
}
