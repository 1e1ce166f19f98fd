// Counting lost, repeated and reordered packets by their sequence numbers.
//
// A number that the stream jumps over is skipped, and has its bit set in monitor.missing. If its
// packet comes after all, it is recovered. So what is lost is the one count less the other.
#pragma once

#include "monitor.h"

#define PAUSE (1000 * MILLISECOND) // after which a sender may have started again

// A marking changes monitor.missing: from a position on, some are missing, and then some are not.
struct marking {
	__u64 from;
	__u64 missing, present;
};

static __always_inline __u64 *word_of(struct monitor *m, __u64 position)
{
	return &m->missing[position / 64 % (SEQUENCE_WINDOW / 64)];
}

static __always_inline void paint_word(__u64 *word, __u64 bits, __u64 paint)
{
	*word = (*word & ~bits) | (paint & bits);
}

// paint gives the bits of some positions, at least one, those of a word. Its loop is a plain one,
// for the verifier's sake.
static __always_inline void paint(struct monitor *m, __u64 from, __u64 count, __u64 paint)
{
	__u64 last = from + count - 1;
	__u64 head = ~0ULL << from % 64, tail = ~0ULL >> (63 - last % 64);
	__u64 words = (from % 64 + count - 1) / 64;

	if (!words) {
		paint_word(word_of(m, from), head & tail, paint);
		return;
	}
	for (__u64 n = 1; n <= SEQUENCE_WINDOW / 64 && n < words; n++)
		*word_of(m, from + 64 * n) = paint;
	paint_word(word_of(m, from), head, paint);
	paint_word(word_of(m, last), tail, paint);
}

static __always_inline bool is_missing(struct monitor *m, __u64 position)
{
	return *word_of(m, position) >> position % 64 & 1;
}

// distance_of is how far a number is ahead of the next, the short way round.
static __always_inline __s64 distance_of(const struct monitor *m, const struct reading *r)
{
	__u32 spare = (64U - r->bits) % 64;

	return (__s64)((r->number - m->sequence.next) << spare) >> spare;
}

// distance_after also goes by the length of a silence, in which short numbers may have come round.
static __always_inline __s64 distance_after(const struct monitor *m, const struct reading *r)
{
	const __u64 near = 64; // so near, it was a pause
	__s64 distance = distance_of(m, r);

	if (r->bits > 16 || !m->interval.spacing || (__u64)distance < near)
		return distance;

	__u64 range = 1ULL << r->bits, ahead = distance & (range - 1), expected = r->silence / m->interval.spacing;

	if (expected < range / 4 || expected + range / 2 < ahead)
		return distance;
	return ahead + ((expected + range / 2 - ahead) & ~(range - 1));
}

static __always_inline void start_sequence(struct monitor *m, const struct reading *r)
{
	m->sequence = (struct sequence){ .next = r->number, .first = r->number, .clean_from = r->number, .session = r->session };
	if (m->has_gaps)
		m->sequence.clean_from += SEQUENCE_WINDOW;
}

// step_sequence is follow_sequence for a packet that is the next, with no gap near. It reports whether it is.
static __always_inline bool step_sequence(struct monitor *m, const struct reading *r)
{
	if (distance_of(m, r) || (__s64)(m->sequence.clean_from - m->sequence.next) > 0)
		return false;
	m->sequence.next += r->count;
	m->sequence.stray = 0;
	m->interval.numbers += r->count;
	return true;
}

// judge_old counts a packet that is behind. It returns false if the sender has started again.
static __always_inline bool judge_old(struct monitor *m, const struct reading *r, __u64 behind, struct marking *k)
{
	struct sequence *s = &m->sequence;
	__u64 position = s->next - behind;
	bool remembered = behind <= SEQUENCE_WINDOW && behind <= s->next - s->first;

	if (remembered && is_missing(m, position)) {
		m->figures.reordered++;
		m->figures.recovered += r->count;
		*k = (struct marking){ .from = position, .present = r->count };
	} else if (r->silence >= PAUSE || r->new_port) {
		return false;
	} else if (remembered) {
		m->figures.repeated++;
	} else if (s->stray && position == s->stray) { // RFC 3550 §A.1
		m->figures.reordered--;
		return false;
	} else {
		m->figures.reordered++;
		s->stray = behind > SEQUENCE_WINDOW ? position + r->count : 0;
	}
	return true;
}

// follow_sequence returns how many numbers the packet has jumped over.
static __always_inline __u64 follow_sequence(struct monitor *m, const struct reading *r)
{
	const __s64 too_far = 1LL << 32;
	struct sequence *s = &m->sequence;
	struct marking k = {};
	__s64 distance = distance_after(m, r);
	bool old = distance < 0 && distance + r->count <= 0;

	if (old && !r->count) // a heartbeat that has been overtaken
		return 0;
	if (distance >= too_far || (old && !judge_old(m, r, -distance, &k))) {
		m->figures.restarts++;
		start_sequence(m, r);
		distance = 0;
		old = false;
	}

	__u64 skipped = distance > 0 ? distance : 0;

	if (!old) {
		__u64 advance = distance + r->count;

		if (skipped) {
			m->has_gaps = true;
			m->figures.gaps++;
			m->figures.skipped += skipped;
			s->clean_from = s->next + skipped + SEQUENCE_WINDOW;
		}
		if ((__s64)(s->clean_from - s->next) > 0)
			k = (struct marking){ .from = s->next, .missing = skipped, .present = advance - skipped };
		s->next += advance;
		s->stray = 0;
		m->interval.numbers += advance;
	}
	if (k.missing)
		paint(m, k.from, k.missing, ~0ULL);
	if (k.present)
		paint(m, k.from + k.missing, k.present, 0);
	return skipped;
}
