// How evenly a stream comes: RTP's jitter, and the delay factor of RFC 4445.
#pragma once

#include "monitor.h"

#define SECOND (1000 * MILLISECOND)
#define VIDEO_CLOCK 90000 // RFC 3551 §5

static __always_inline __u64 tick_of(__u32 clock_rate)
{
	return (SECOND << 10) / clock_rate;
}

static __always_inline void start_jitter(struct monitor *m, const struct reading *r)
{
	m->jitter = (struct jitter){
		.tick = tick_of(m->probe.clock_rate ?: VIDEO_CLOCK),
		.clock_set = r->now,
		.timestamp = r->timestamp,
		.known = m->probe.clock_rate || m->kind == KIND_RTP_MPEG_TS,
	};
}

// clock_near takes any other rate for that of video, whose timestamps jump about.
static __always_inline __u32 clock_near(__u64 rate)
{
	if (rate < 6000 || rate >= 60000)
		return VIDEO_CLOCK;
	if (rate < 24000)
		return rate < 12000 ? 8000 : 16000;
	return rate < 38000 ? 32000 : rate < 46000 ? 44100 : 48000;
}

// follow_jitter is RFC 3550 §A.8, in nanoseconds. It finds the clock's rate in the first second.
static __always_inline void follow_jitter(struct jitter *j, const struct reading *r, __u64 silence)
{
	__s64 ticks = (__s32)(r->timestamp - j->timestamp);
	__s64 difference = silence - (ticks * (__s64)j->tick >> 10);

	j->timestamp = r->timestamp;
	j->estimate += (difference < 0 ? -difference : difference) - ((j->estimate + 8) >> 4);
	if (j->known)
		return;
	j->ticks += ticks;
	if (r->now - j->clock_set < SECOND)
		return;

	__u64 tick = tick_of(clock_near(j->ticks * SECOND / (r->now - j->clock_set)));

	if (tick != j->tick)
		j->estimate = 0;
	j->tick = tick;
	j->known = true;
}

// An interval begins just after a packet, so the first has none of its own.
static __always_inline void start_interval(struct interval *i, __u64 now)
{
	*i = (struct interval){ .begun = now, .ends = now + SECOND, .delay_factor = i->delay_factor };
}

// end_interval takes an interval's mean rate for the next one's media rate.
static __always_inline void end_interval(struct interval *i, __u64 last_packet, __u64 now)
{
	__u64 span = last_packet - i->begun;

	if (i->octet_time)
		i->delay_factor = i->highest - i->lowest;
	if (i->octets && !(i->broken && i->octet_time)) {
		i->octet_time = (span << 16) / i->octets;
		i->spacing = i->numbers ? span / i->numbers : 0;
	}
	i->begun = last_packet;
	i->ends = now + SECOND;
	i->octets = i->numbers = i->lowest = i->highest = 0;
	i->broken = false;
}

// fill_buffer is RFC 4445 §3.1.
static __always_inline void fill_buffer(struct interval *i, const struct reading *r, __u64 silence)
{
	__s64 drained = r->now - i->begun;
	__s64 before = (i->octets * i->octet_time >> 16) - drained;

	i->octets += r->end - r->start;

	__s64 after = (i->octets * i->octet_time >> 16) - drained;

	if (before < i->lowest)
		i->lowest = before;
	if (after > i->highest)
		i->highest = after;
	if (silence > SECOND / 4)
		i->broken = true;
}
