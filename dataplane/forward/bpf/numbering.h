// Giving each packet of a redundant stream its position: its sequence number, extended so that
// it never wraps and never starts again.
//
// Each leg follows its own numbers, as in RFC 3550 §A.1. When they jump, the leg has either been
// away, and takes its bearings from the other, or the sender has restarted. That begins an era,
// whose positions lie far beyond the last one's. The slower leg goes on in the old era until
// the restart reaches it too.
#pragma once

#include "gate.h"

#define MAX_MISORDER 100
#define MAX_DROPOUT 3000
#define MAX_LAG (1 << 24) // of one leg behind the other
#define ERA_GAP (1ULL << 36)

// A numbered packet is what a leg's datagram says of itself.
struct numbered {
	__u64 now; // in nanoseconds
	__u64 number;
	__u32 count;
	__be32 ssrc;
	__u16 source_port, port; // zero unless it is UDP
	bool has_number, rtcp;
};

static __always_inline struct leg *leg_of(struct stream *s, bool spare)
{
	__u64 index = spare;

	barrier_var(index);
	return &s->legs[index & 1];
}

static __always_inline bool elapsed(__u64 since, __u64 now, __u64 time)
{
	return (__s64)(now - since) > (__s64)time;
}

static __always_inline bool same_era(__u64 position, __u64 other)
{
	return position - other + ERA_GAP / 2 < ERA_GAP;
}

// distance is how far a number lies beyond the one that a leg expects, by the shorter way round.
static __always_inline __s64 distance(const struct stream *s, const struct leg *leg, __u64 number)
{
	__u32 unused = (64 - 8 * s->sequence.length) & 63;

	return (__s64)((number - leg->next_number) << unused) >> unused;
}

// is_quiet holds for a leg that has brought no number for longer than the skew. The barrier keeps
// the compiler from saving the operands, for which the stack has no room.
static __always_inline bool is_quiet(const struct stream *s, const struct leg *leg, const struct numbered *n)
{
	bool quiet = elapsed(leg->flow_heard, n->now, s->max_skew);

	barrier();
	return quiet;
}

// continues reports whether a packet goes on from its leg's last. After a pause, none is just late.
static __always_inline bool continues(const struct stream *s, const struct leg *own, const struct numbered *n)
{
	__s64 step = distance(s, own, n->number);
	__s64 least = is_quiet(s, own, n) ? 0 : s->count.length ? -MAX_DROPOUT : -MAX_MISORDER;

	return own->era && own->ssrc == n->ssrc && step >= least && step <= (s->count.length ? MAX_LAG : MAX_DROPOUT);
}

// follows reports whether a packet fits the other leg's numbering.
static __always_inline bool follows(const struct stream *s, const struct leg *own, const struct leg *other, const struct numbered *n)
{
	__s64 step = distance(s, other, n->number);

	if (!other->era || other->era != s->era || step < -MAX_LAG || step > MAX_LAG)
		return false;
	if (is_quiet(s, other, n) && (step < 0 || step > MAX_DROPOUT))
		return false;
	if (own->era != s->era)
		return true;

	bool forwards = (__s64)(other->next_position + step - own->next_position) >= 0;

	return own->ssrc == n->ssrc && forwards && (step <= MAX_DROPOUT || is_quiet(s, own, n));
}

// A bearing says from where a packet takes its position.
enum bearing {
	BY_OWN_LEG,
	BY_OTHER_LEG,
	BY_NEW_ERA,
};

static __always_inline enum bearing bearing_of(const struct stream *s, const struct leg *own, const struct leg *other, const struct numbered *n)
{
	bool goes_on = continues(s, own, n);
	bool was_away = is_quiet(s, own, n) && !is_quiet(s, other, n);
	bool left_behind = own->era != s->era && elapsed(s->era_began, n->now, s->max_skew);

	if ((!goes_on || was_away || left_behind) && follows(s, own, other, n))
		return BY_OTHER_LEG;
	if (!goes_on)
		return BY_NEW_ERA;

	// Legs whose numbers have nothing in common merge into the one that is ahead. If that
	// fails, the other must not wait until its own numbers have caught up.
	bool behind = left_behind || (__s64)(own->next_position - s->settled) < 0;

	return behind && is_quiet(s, other, n) ? BY_NEW_ERA : BY_OWN_LEG;
}

static __always_inline void begin_era(struct stream *s, const struct numbered *n)
{
	s->era++;
	s->era_began = n->now;
	s->highest += ERA_GAP;
	s->era_start = s->highest;
}

// position_of also moves the leg on, and counts what that has skipped.
static __always_inline __u64 position_of(struct stream *s, struct leg *own, const struct leg *other, const struct numbered *n)
{
	enum bearing bearing = bearing_of(s, own, other, n);
	const struct leg *from = bearing == BY_OTHER_LEG ? other : own;

	if (bearing == BY_NEW_ERA)
		begin_era(s, n);

	__u64 position = bearing == BY_NEW_ERA ? s->highest : from->next_position + distance(s, from, n->number);
	__u32 era = bearing == BY_OWN_LEG ? own->era : s->era;
	__s64 skipped = position - own->next_position;

	if (era == own->era && skipped > 0)
		own->lost += skipped;
	if (era != own->era || skipped >= 0) {
		own->next_number = n->number + n->count;
		own->next_position = position + n->count;
	}
	own->era = era;
	own->ssrc = n->ssrc;
	return position;
}

// count_skipped is for a failover, whose legs have nothing in common.
static __always_inline void count_skipped(const struct stream *s, struct leg *own, const struct numbered *n)
{
	bool goes_on = continues(s, own, n);
	__s64 skipped = distance(s, own, n->number);

	if (goes_on && skipped < 0)
		return;
	if (goes_on)
		own->lost += skipped;
	own->next_number = n->number + n->count;
	own->era = 1;
	own->ssrc = n->ssrc;
}
