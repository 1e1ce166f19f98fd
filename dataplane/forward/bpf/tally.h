// A redundant stream's figures. A gap in one leg is no loss, and a packet has not been saved,
// until the other leg has had its time to bring it.
#pragma once

#include "numbering.h"

static __always_inline void add_to_tally(struct tally *t, const struct stream *s, __u64 position, __s32 change)
{
	__u32 *count = (__s64)(position - s->mark) < 0 ? &t->older : &t->newer;

	*count = (__s32)(*count + change) > 0 ? *count + change : 0;
}

static __always_inline void age_tally(struct tally *t)
{
	t->total += t->older;
	t->older = t->newer;
	t->newer = 0;
}

static __always_inline void move_mark(struct stream *s, __u64 now)
{
	age_tally(&s->lost);
	age_tally(&s->legs[0].saved);
	age_tally(&s->legs[1].saved);
	s->settled = s->mark;
	s->mark = s->highest;
	s->marked_at = now;
}

// settle moves the mark on, once the slower leg has had its time to bring what is below it.
static __always_inline void settle(struct stream *s, __u64 now)
{
	bool twice = elapsed(s->marked_at, now, 2 * s->max_skew);

	if (elapsed(s->marked_at, now, s->max_skew))
		move_mark(s, now);
	if (twice)
		move_mark(s, now);
}

static __always_inline void tally_first(struct stream *s, struct leg *own, const struct copy *c)
{
	__s64 ahead = c->position - s->highest;
	bool before_era = (__s64)(c->position - s->era_start) < 0 && same_era(c->position, s->era_start);

	if (c->span)
		add_to_tally(&own->saved, s, c->position, 1);
	if (ahead >= 0) {
		s->highest = c->position + c->span;
		s->lost.newer += ahead;
	} else if (!before_era) {
		add_to_tally(&s->lost, s, c->position, -c->span);
	}
}

static __always_inline void tally_twin(struct stream *s, struct leg *other, const struct copy *c)
{
	__s64 lag = (__s64)c->twin_age << TICK_SHIFT;

	if (c->span && (__s64)(c->position - s->settled) >= 0)
		add_to_tally(&other->saved, s, c->position, -1);
	lag = c->side ? lag : -lag;
	s->skew = s->has_skew ? s->skew + ((lag - s->skew) >> 4) : lag;
	s->has_skew = true;
}

// tally_copy counts a copy whose record has been read.
__noinline int tally_copy(__u32 gate, const struct copy *c, bool late)
{
	struct gate *g = find_gate(gate);
	struct lock *lock = lock_for(gate);

	if (!g || !lock || !c)
		return 0;

	struct stream *s = &g->stream;
	struct leg *own = leg_of(s, c->side);

	bpf_spin_lock(&lock->spin);
	if (!c->recurring && (__s64)(c->position + c->span - own->next_position) < 0)
		own->lost -= own->lost < c->span ? own->lost : c->span; // it was only out of order
	if (c->first && late)
		s->late++;
	else if (c->first)
		tally_first(s, own, c);
	else if (!c->recurring)
		tally_twin(s, leg_of(s, !c->side), c);
	bpf_spin_unlock(&lock->spin);
	return 0;
}
