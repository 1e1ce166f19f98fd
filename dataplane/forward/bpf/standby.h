// Standing in for the router that should forward a channel on a port.
//
// A standby counts the packets from upstream against the other router's copies.
// It forwards once a packet has gone without any copy for the port's silence,
// and stops when copies come again. See forwarding.Standby for the states.
#pragma once

#include "signal.h"

#define UNPROVEN_SILENCE (250 * MILLISECOND)
#define MAX_OVERLAP (40 * MILLISECOND)
#define REPORT_PERIOD (250 * MILLISECOND)

enum standby_state : __u8 {
	UNPROVEN,
	WARY,
	ARMED,
	COVERING,
};

struct standby_key {
	__u32 route; // by the place of its counter
	__u32 port;
};

struct standby {
	struct channel channel;
	__u8 ipv6;
	enum standby_state told; // by the daemon
	enum standby_state state;
	enum kind event; // the last change of state

	// While it watches.
	__s64 lead;          // of the upstream packets over the copies
	__u64 last_packet;   // from upstream
	__u64 last_copy;
	__u64 early_since;   // when the copies last took the lead, or were last matched
	__u64 missing_since; // zero if nothing is missing
	__u64 turns;         // that better standbys have had since then

	// While it covers. Packets are known by a hash of their start.
	__u64 overlap_since; // when the first copy came, or zero
	__u64 first_copy;
	__u64 last_sent;     // before that

	__u64 next_report;
};

SPILLING_HASH(standbys, struct standby_key, struct standby, 4096);

// longer is signed, since another CPU may have got in first with a later time.
static __always_inline bool longer(__u64 since, __u64 now, __u64 limit)
{
	return (__s64)(now - since) > (__s64)limit;
}

static __always_inline void start_covering(struct standby *s)
{
	s->event = s->state == ARMED ? COPIES_STOPPED : COPIES_NEVER_CAME;
	s->state = COVERING;
	s->overlap_since = 0;
	s->next_report = 0;
}

static __always_inline void stop_covering(struct standby *s)
{
	s->event = COPIES_SEEN;
	s->state = ARMED;
	s->lead = 0;
	s->missing_since = 0;
	s->next_report = 0;
}

static __always_inline void count_packet(struct standby *s, __u32 segments, __u64 now, const struct patience *patience)
{
	__u64 silence = patience->silence * 1000ULL;

	if (s->lead < 0 && longer(s->last_copy, now, silence)) // those copies were of other packets
		s->lead = 0;
	s->lead += segments;
	s->last_packet = now;
	s->early_since = now;
	if (s->lead <= 0)
		return;
	if (!s->missing_since) {
		s->missing_since = now;
		s->turns = 0;
	}
	if (s->state == UNPROVEN && silence < UNPROVEN_SILENCE)
		silence = UNPROVEN_SILENCE;
	if (s->state == WARY || !longer(s->missing_since, now, silence))
		return;
	if (s->turns < patience->rank) {
		s->turns++;
		s->missing_since = now - silence / 2;
		return;
	}
	start_covering(s);
}

static __always_inline void count_copy(struct standby *s, __u32 segments, __u64 now, const struct patience *patience)
{
	__u64 silence = patience->silence * 1000ULL;

	if (s->lead > 0 && longer(s->last_packet, now, silence)) // their copies were lost
		s->lead = 0;
	if (s->lead < 0 && longer(s->early_since, now, silence)) // nothing comes from upstream
		s->lead = 0;
	if (s->lead >= 0)
		s->early_since = now;
	s->lead -= segments;
	s->last_copy = now;
	s->missing_since = 0;
	s->event = COPIES_SEEN;
	s->state = ARMED;
}

// report_due holds until the daemon has followed, so that a lost signal does no harm.
static __always_inline bool report_due(struct standby *s, __u64 now)
{
	if (s->state == s->told || now < s->next_report)
		return false;
	s->next_report = now + REPORT_PERIOD;
	return true;
}

static __always_inline const struct patience *patience_of(const struct standby *s, const struct port *port)
{
	return s->ipv6 ? &port->patience[1] : &port->patience[0];
}

static __always_inline void report_event(const struct standby *s, const struct port *port, enum kind event)
{
	void *ring = map_in(&rings, SIGNALS);
	struct signal *signal = ring ? bpf_ringbuf_reserve(ring, sizeof(*signal), 0) : NULL;

	if (!signal) {
		count(SIGNAL_LOST);
		return;
	}
	signal->channel = s->channel;
	signal->repeats = (struct segment_set){};
	signal->ifindex = port->ifindex;
	signal->length = 0;
	signal->segment = signal->sent = 0;
	signal->kind = event;
	signal->outbound = false;
	bpf_ringbuf_submit(signal, 0);
}

// The next two are global functions, which the verifier checks once and not for every path to them.

// holds_back takes note of a packet from upstream, and reports whether the port must not have it.
__noinline int holds_back(__u32 route, __u32 number, __u64 hash, __u32 segments)
{
	struct standby_key key = { route, number };
	struct standby *s = lookup_spilling(standbys, &key);
	struct lock *lock = lock_for(route + number);
	const struct port *port = bpf_map_lookup_elem(&ports, &key.port);

	if (!s || !lock || !port)
		return false;

	__u64 now = bpf_ktime_get_ns();

	bpf_spin_lock(&lock->spin);
	if (s->state != COVERING)
		count_packet(s, segments, now, patience_of(s, port));
	else if (s->overlap_since && hash == s->first_copy) // the other router is ahead, and has sent this one
		stop_covering(s);
	if (!s->overlap_since)
		s->last_sent = hash;
	bool held = s->state != COVERING;
	bool report = report_due(s, now);
	enum kind event = s->event;
	bpf_spin_unlock(&lock->spin);

	if (report)
		report_event(s, port, event);
	return held;
}

// see_copy takes note of another router's copy, and reports whether the port has a standby.
__noinline int see_copy(__u32 route, __u32 number, __u64 hash, __u32 segments)
{
	struct standby_key key = { route, number };
	struct standby *s = lookup_spilling(standbys, &key);
	struct lock *lock = lock_for(route + number);
	const struct port *port = bpf_map_lookup_elem(&ports, &key.port);

	if (!s || !lock || !port)
		return false;

	__u64 now = bpf_ktime_get_ns();

	bpf_spin_lock(&lock->spin);
	if (s->state != COVERING) {
		count_copy(s, segments, now, patience_of(s, port));
	} else if (hash == s->last_sent) { // the other router is behind, and will send the rest
		stop_covering(s);
	} else if (!s->overlap_since) {
		s->overlap_since = now;
		s->first_copy = hash;
	} else if (longer(s->overlap_since, now, MAX_OVERLAP)) {
		stop_covering(s);
	}
	bool report = report_due(s, now);
	enum kind event = s->event;
	bpf_spin_unlock(&lock->spin);

	if (report)
		report_event(s, port, event);
	return true;
}

const enum standby_state *unused_standby_state __attribute__((unused));
