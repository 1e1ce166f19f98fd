// Standing in for the router that should forward a channel on a port.
//
// A standby counts the packets from upstream against the other router's copies.
// It forwards once a packet has gone without any copy for the port's silence,
// and stops when copies come again. See forwarding.Standby for the states.
#pragma once

#include "merge.h"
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
	struct channel channel;
	__u32 port;
};

struct standby {
	struct bpf_spin_lock lock;
	enum standby_state told; // by the daemon
	enum standby_state state;
	enum kind event; // the last change of state

	// While it watches.
	__s64 lead;          // of the upstream packets over the copies
	__u64 last_packet;   // from upstream
	__u64 last_copy;
	__u64 early_since;   // when the copies last took the lead, or were last matched
	__u64 missing_since; // zero if nothing is missing

	// While it covers. Packets are known by a hash of their start.
	__u64 overlap_since; // when the first copy came, or zero
	__u64 first_copy;
	__u64 last_sent;     // before that

	__u64 next_report;
};

MAP(standbys, BPF_MAP_TYPE_HASH, struct standby_key, struct standby, MAX_ROUTES, BPF_F_NO_PREALLOC);

// A sighting is a packet from upstream, or a copy.
struct sighting {
	__u64 time;
	__u64 hash;
};

static __always_inline struct sighting sight(const struct packet *p)
{
	return (struct sighting){ .time = bpf_ktime_get_ns(), .hash = hash_payload(p, 0, 1) };
}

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
	s->event = COPIES_RETURNED;
	s->state = ARMED;
	s->lead = 0;
	s->missing_since = 0;
	s->next_report = 0;
}

static __always_inline void count_packet(struct standby *s, __u64 now, __u64 silence)
{
	if (s->lead < 0 && longer(s->last_copy, now, silence)) // those copies were of other packets
		s->lead = 0;
	s->lead++;
	s->last_packet = now;
	s->early_since = now;
	if (s->lead <= 0)
		return;
	if (!s->missing_since)
		s->missing_since = now;
	if (s->state == UNPROVEN && silence < UNPROVEN_SILENCE)
		silence = UNPROVEN_SILENCE;
	if (s->state != WARY && longer(s->missing_since, now, silence))
		start_covering(s);
}

static __always_inline void count_copy(struct standby *s, __u64 now, __u64 silence)
{
	if (s->lead > 0 && longer(s->last_packet, now, silence)) // their copies were lost
		s->lead = 0;
	if (s->lead < 0 && longer(s->early_since, now, silence)) // nothing comes from upstream
		s->lead = 0;
	if (s->lead >= 0)
		s->early_since = now;
	s->lead--;
	s->last_copy = now;
	s->missing_since = 0;
	s->state = ARMED;
}

// report_due holds until the daemon has followed, so that a lost signal does no harm.
static __always_inline bool report_due(struct standby *s, __u64 now)
{
	if ((s->state == COVERING) == (s->told == COVERING) || now < s->next_report)
		return false;
	s->next_report = now + REPORT_PERIOD;
	return true;
}

static __always_inline struct standby *find_standby(const struct packet *p, __u32 port)
{
	struct standby_key key = { p->channel, port };

	return bpf_map_lookup_elem(&standbys, &key);
}

static __always_inline __u64 silence_of(const struct packet *p, const struct port *port)
{
	return port->silence[family(p)] * 1000ULL;
}

// holds_back takes note of a packet from upstream, and reports whether the port must not have it.
static __always_inline bool holds_back(const struct packet *p, const struct sighting *seen, __u32 number,
				       const struct port *port)
{
	struct standby *s = find_standby(p, number);

	if (!s)
		return false;

	__u64 silence = silence_of(p, port);

	bpf_spin_lock(&s->lock);
	if (s->state != COVERING)
		count_packet(s, seen->time, silence);
	else if (s->overlap_since && seen->hash == s->first_copy) // the other router is ahead, and has sent this one
		stop_covering(s);
	if (!s->overlap_since)
		s->last_sent = seen->hash;
	bool held = s->state != COVERING;
	bool report = report_due(s, seen->time);
	enum kind event = s->event;
	bpf_spin_unlock(&s->lock);

	if (report)
		emit_on(port->ifindex, &signals, p, event, 0, 0);
	return held;
}

// see_copy takes note of another router's copy, and reports whether the port has a standby.
static __always_inline bool see_copy(const struct packet *p, __u32 number, const struct port *port)
{
	struct sighting seen = sight(p);
	struct standby *s = find_standby(p, number);

	if (!s)
		return false;

	__u64 silence = silence_of(p, port);

	bpf_spin_lock(&s->lock);
	if (s->state != COVERING) {
		count_copy(s, seen.time, silence);
	} else if (seen.hash == s->last_sent) { // the other router is behind, and will send the rest
		stop_covering(s);
	} else if (!s->overlap_since) {
		s->overlap_since = seen.time;
		s->first_copy = seen.hash;
	} else if (longer(s->overlap_since, seen.time, MAX_OVERLAP)) {
		stop_covering(s);
	}
	bool report = report_due(s, seen.time);
	enum kind event = s->event;
	bpf_spin_unlock(&s->lock);

	if (report)
		emit(&signals, p, event, 0, 0);
	return true;
}

const enum standby_state *unused_standby_state __attribute__((unused));
