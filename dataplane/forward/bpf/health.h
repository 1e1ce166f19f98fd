// Measuring a stream's health, from the packets that its route accepts.
//
// Unless it is set, a stream's kind goes through these states:
//
//	on trial -> proven    KIND_PROOF datagrams have been of the kind, with numbers that advance
//	on trial -> on trial  one has not, and its own kind is tried
//	proven -> on trial    MAX_STRANGERS in a row have been of another
//
// The figures are kept during the trial too, so that they count from the first packet.
#pragma once

#include "admit.h"
#include "continuity.h"
#include "counters.h"
#include "sequence.h"
#include "timing.h"

#define KIND_PROOF 3
#define MAX_STRANGERS 32

// hear_stream keeps the longest gap. What a stream did while nobody wanted it is no fault.
static __always_inline void hear_stream(struct monitor *m, __u64 now)
{
	__u64 gap = now - m->heard;

	if (!m->heard || m->rejoined || (m->unwanted && gap >= PAUSE)) {
		m->rejoined = false;
		m->started = false;
		gap = 0;
	}
	if (gap > m->longest_gap)
		m->longest_gap = gap;
	if (gap > m->recent_gap)
		m->recent_gap = gap;
	m->heard = now;
}

static __always_inline bool is_proven(const struct monitor *m)
{
	return m->proof >= KIND_PROOF;
}

// is_of_main_flow takes the lowest port for the stream's, since RTCP and FEC use those above it.
// Once its kind is proven, another port takes its place only by going on without it.
static __always_inline bool is_of_main_flow(struct monitor *m, const struct reading *r)
{
	if (!r->port || (m->probe.port && r->port != m->probe.port))
		return false;
	if (r->port == m->port)
		return true;

	bool preferred = !m->port || (r->port < m->port && !is_proven(m));

	if (!preferred && (r->now - m->flow_heard < PAUSE || m->others++ < MAX_STRANGERS))
		return false;
	m->port = r->port;
	m->started = false;
	m->proof = 0;
	m->kind = KIND_UNKNOWN;
	return true;
}

static __always_inline void try_kind(struct monitor *m, enum stream_kind kind)
{
	m->kind = kind;
	m->proof = m->probe.kind ? KIND_PROOF : 0;
	m->strangers = 0;
	m->started = false;
	m->figures = (struct figures){};
}

// weigh_kind moves through the states at the head of this file.
static __always_inline void weigh_kind(struct monitor *m, const struct reading *r)
{
	const __s64 near = 1000;

	if (m->probe.kind) {
		if (!is_proven(m))
			try_kind(m, m->probe.kind);
	} else if (is_proven(m)) {
		// A transport stream that has lost its sync is still one.
		bool damaged = (m->kind == KIND_MPEG_TS && r->kind == KIND_OTHER) || (m->kind == KIND_RTP_MPEG_TS && r->kind == KIND_RTP);

		m->strangers = r->kind == m->kind || (damaged && r->session == m->sequence.session) ? 0 : m->strangers + 1;
		if (m->strangers >= MAX_STRANGERS)
			try_kind(m, r->kind);
	} else {
		__s64 distance = r->bits && m->started ? distance_of(m, r) : 0;

		if (r->kind != m->kind || (m->started && r->session != m->sequence.session) || distance < -near || distance > near) {
			try_kind(m, r->kind);
			distance = 0;
		}
		if (r->kind != KIND_OTHER && distance >= 0)
			m->proof++;
	}
}

static __always_inline bool is_readable(enum stream_kind stream, enum stream_kind datagram)
{
	return datagram == stream || (is_rtp(datagram) && is_rtp(stream)) || (stream == KIND_MPEG_TS && datagram == KIND_OTHER);
}

// follow_flow measures a datagram of the main flow.
static __always_inline void follow_flow(struct monitor *m, struct reading *r)
{
	r->silence = r->now - m->flow_heard;
	if (m->started && r->session != m->sequence.session) {
		m->figures.new_sessions++;
		m->started = false;
	}
	if (!m->started) {
		m->started = true;
		start_sequence(m, r);
		start_jitter(m, r);
		start_interval(&m->interval, r->now);
		r->breaks_media = true;
	} else {
		if (r->now >= m->interval.ends)
			end_interval(&m->interval, m->flow_heard, r->now);
		fill_buffer(&m->interval, r, r->silence);
		if (is_rtp(m->kind))
			follow_jitter(&m->jitter, r, r->silence);
	}
	r->irregular = r->bits && !step_sequence(m, r);
	r->new_port = r->source_port != m->source_port;
	m->source_port = r->source_port;
	m->flow_heard = r->now;
	m->others = 0;

	r->has_media = is_transport_stream(m->kind) && !r->partial;
	if (is_transport_stream(m->kind) && r->partial) {
		m->figures.unchecked++;
		r->breaks_media = true;
	}
}

// judge_reading does all but what needs a loop.
__noinline int judge_reading(__u32 monitor, struct reading *r)
{
	struct monitor *m = find_monitor(monitor);
	struct lock *lock = lock_for(monitor);

	if (!m || !lock || !r)
		return 0;

	bpf_spin_lock(&lock->spin);
	if (r->now < m->heard) // another CPU has read the clock after us
		r->now = m->heard;
	hear_stream(m, r->now);
	if (is_of_main_flow(m, r)) {
		weigh_kind(m, r);
		if (is_readable(m->kind, r->kind))
			follow_flow(m, r);
		else
			m->figures.unchecked++;
	}
	r->breaks_media &= m->has_pids;
	m->has_pids = r->has_media || (m->has_pids && !r->breaks_media);
	bpf_spin_unlock(&lock->spin);
	return 0;
}

__noinline int judge_number(__u32 monitor, const struct reading *r)
{
	struct monitor *m = find_monitor(monitor);
	struct lock *lock = lock_for(monitor);

	if (!m || !lock || !r)
		return 0;

	bpf_spin_lock(&lock->spin);
	__u64 skipped = follow_sequence(m, r);

	if (m->kind == KIND_RTP_MPEG_TS) // RFC 4445 §3.2 counts what is lost or out of order
		m->figures.media_lost += skipped * ((r->end - r->start) / TS_PACKET);
	bpf_spin_unlock(&lock->spin);
	return 0;
}

// measure takes a reading that has its time, its ports and the bounds of its payload.
__noinline int measure(frame_t *frame, __u32 monitor, struct reading *r)
{
	if (!r)
		return 0;
	r->irregular = r->has_media = r->breaks_media = false;
	if (r->port)
		read_payload(frame, monitor, r);
	judge_reading(monitor, r);
	if (r->irregular)
		judge_number(monitor, r);
	if (r->breaks_media)
		forget_pids(monitor);
	if (r->has_media)
		check_media(frame, monitor, r);
	return 0;
}

// A health walk visits a packet's datagrams.
struct health_walk {
	frame_t *frame;
	struct workspace *w;
	__u32 monitor;
};

static long measure_nth(__u32 n, struct health_walk *walk)
{
	const struct datagrams *d = &walk->w->datagrams;
	const __be16 *ports = (const __be16 *)&d->ports;
	struct reading *r = &walk->w->reading;

	r->source_port = bpf_ntohs(ports[0]);
	r->port = bpf_ntohs(ports[1]);
	r->start = d->start + n * d->size;
	r->end = r->start + length_of(d, n);
	r->partial = is_fragment(d->identity);
	measure(walk->frame, walk->monitor, r);
	return 0;
}

// fetch_monitor reads what a packet is about to need. With many channels that is not in the
// cache, and lines that are read together cost one wait.
__noinline int fetch_monitor(__u32 monitor, __u32 route)
{
	const volatile __u8 *lines = (const __u8 *)find_monitor(monitor);
	const volatile struct counter *counter = find_counter(route);

	if (!lines || !counter)
		return 0;
	for (__u32 at = 0; at <= offsetof(struct monitor, pids); at += CACHE_LINE)
		(void)lines[at];

	const volatile struct port_counter *first = lookup_paged(&port_counters, PORT_COUNTER_PAGE, counter->outgoing >> ORDER_BITS);

	return first ? first->key : 0;
}

static __noinline void measure_packet(const struct packet *p, __u32 monitor)
{
	struct workspace *w = workspace_for(p);

	if (!w)
		return;
	w->datagrams = datagrams_of(p);
	w->reading.now = bpf_ktime_get_ns();
	bpf_loop(count_of(&w->datagrams), measure_nth, &(struct health_walk){ p->frame, w, monitor }, 0);
}
