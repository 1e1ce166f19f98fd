// The way from a packet into the merges of merge.h and redundant.h.
#pragma once

#include "disguise.h"
#include "merge.h"
#include "monitor.h"
#include "redundant.h"

// A workspace holds what the stack has no room for. There is one for packets from links, and
// one for this machine's own, since forwarding into a tunnel makes one of those.
struct workspace {
	struct held held;
	struct datagrams datagrams;
	struct numbered numbered;
	struct disguise disguise;
	struct reading reading;
};

MAP(workspaces, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct workspace, 2, 0);

static __always_inline struct workspace *workspace_for(const struct packet *p)
{
	__u32 index = p->outbound;

	return bpf_map_lookup_elem(&workspaces, &index);
}

static __noinline struct workspace *prepare_merge(const struct packet *p, const struct route *route, bool side)
{
	struct workspace *w = workspace_for(p);

	if (!w)
		return NULL;
	w->datagrams = datagrams_of(p);
	__builtin_memset(&w->held, 0, sizeof(w->held)); // a literal would be built on the stack first
	w->held.copy.side = side;
	w->held.copy.now = bpf_ktime_get_ns() >> TICK_SHIFT;
	w->held.channel = p->channel;
	w->held.gate = route->gate;
	w->held.ifindex = p->ifindex;
	w->held.length = p->length;
	w->held.segment = segment_size(p->frame);
	return w;
}

static __always_inline bool needs_admitting(const struct route *route)
{
	return route->second != FROM_NOWHERE || route->flags & EMPTYING;
}

// admit decides on a packet of a route that has two paths, or has just lost one of them.
static __always_inline enum verdict admit(struct packet *p, const struct route *route, bool by_second)
{
	struct workspace *w = prepare_merge(p, route, by_second != first_side(route));

	if (!w)
		return REPEAT;
	if (route->flags & EMPTYING)
		return hold_behind(p->frame, &w->held, p->network, w->datagrams.identity) ? DEFERRED : FIRST;
	if (route->flags & ORDERED) {
		enum verdict verdict = merge_in_order(p->frame, route, &w->datagrams, &w->held, p->network);

		if (verdict != MIXED)
			return verdict;
	}

	enum verdict verdict = merge_datagrams(p->frame, route, &w->datagrams, &w->held);

	p->repeats = w->held.repeats;
	p->sent = verdict == OVERLAP ? w->held.copy.sent : 0;
	return verdict;
}

// admit_leg decides on a packet of a redundant stream.
static __always_inline enum verdict admit_leg(const struct packet *p, const struct route *route)
{
	struct workspace *w = prepare_merge(p, route, route->flags & SPARE_LEG);

	return w ? merge_legs(p->frame, &w->datagrams, &w->held, p->network, &w->numbered) : REPEAT;
}

static __always_inline bool goes_on(enum verdict verdict)
{
	return verdict != REPEAT && verdict != DEFERRED;
}

// put_on_disguise makes a spare leg's packet one of the first leg's. It returns what undoes that, or NULL.
static __noinline struct disguise *put_on_disguise(struct packet *p, __u32 gate)
{
	struct workspace *w = workspace_for(p);

	if (!w)
		return NULL;
	w->disguise = (struct disguise){ .own.channel = p->channel, .network = p->network, .udp = find_udp(p), .ipv6 = p->ipv6 };
	if (!choose_disguise(p->frame, gate, &w->disguise))
		return NULL;
	swap_guise(p->frame, &w->disguise);
	p->channel = w->disguise.own.channel;
	if (!p->ipv6)
		load_bytes(p->frame, p->network + offsetof(struct iphdr, check), &p->checksum, sizeof(p->checksum));
	return &w->disguise;
}
