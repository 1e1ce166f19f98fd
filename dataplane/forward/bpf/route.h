// The steps that a routed packet takes, whether on tc or in XDP.
#pragma once

#include "admit.h"
#include "boundary.h"
#include "counters.h"
#include "health.h"
#include "signal.h"

// hear notes that the interface brings multicast. It writes once in a tick of the clock,
// so CPUs seldom contend. Interfaces whose indexes are MAX_PORTS apart share a place.
static __always_inline void hear(const struct packet *p, __u64 now)
{
	__u32 place = p->ifindex % MAX_PORTS * 2 + p->ipv6;
	__u64 *last = bpf_map_lookup_elem(&last_heard, &place);

	if (last && *last != now)
		*last = now;
}

// find_route copies the route, which an update may free while we use it.
static __noinline bool find_route(const struct packet *p, struct route *route)
{
	const struct route *found = lookup_spilling(routes, &p->channel);

	if (found)
		*route = *found;
	return found;
}

// accept_path counts a packet of a route with two paths, and reports whether its path may forward.
static __always_inline bool accept_path(const struct packet *p, const struct route *route, bool by_second)
{
	if (route->second != FROM_NOWHERE)
		count_port(route->counter, INCOMING | (by_second ? route->second : route->incoming), p->segments, wire_octets(p));
	return !by_second || route->flags & ACCEPT;
}

static __always_inline bool is_reported(const struct route *route, bool by_second)
{
	return route->flags & REPORT || (by_second && route->flags & REPORT_SECOND);
}

static __noinline void report_arrival(const struct packet *p)
{
	if (may_signal(p, ARRIVAL, 1, 50 * MILLISECOND))
		emit(SIGNALS, p, ARRIVAL, 0, 0);
}

// leave_cutting_to_daemon reports whether the daemon is to forward the new part of a packet, since
// only it can cut one. If it cannot have this one, repeats are better than losses.
static __always_inline bool leave_cutting_to_daemon(const struct packet *p, enum verdict verdict, __u64 now)
{
	return (verdict == MIXED || verdict == OVERLAP) && now <= heartbeat && punt(STREAMS, p, PARTLY_MERGED);
}

// account counts and measures a packet that its route has accepted.
static __always_inline void account(const struct packet *p, const struct route *route, __u64 now)
{
	if (route->monitor)
		fetch_monitor(route->monitor - 1, route->counter);
	count_route(route->counter, p->segments, wire_octets(p), now);
	if (route->monitor)
		measure_packet(p, route->monitor - 1);
}

// stops_copy reports whether an outgoing port's boundary keeps a copy from it, and counts that if so.
static __always_inline bool stops_copy(const struct packet *p, __u32 route, __u32 port, __u32 ifindex)
{
	if (!has_boundaries || !stop_at_boundary(ifindex, p->ipv6, &p->channel, WAY_OUT + p->ttl, p->segments))
		return false;
	count_drop(route, port, DROP_BOUNDARY, p->segments);
	return true;
}

static __always_inline void count_failure(const struct packet *p, __u32 route, __u32 port)
{
	count_many(SEND_FAILED, p->segments);
	count_drop(route, port, DROP_SEND_FAILED, p->segments);
}
