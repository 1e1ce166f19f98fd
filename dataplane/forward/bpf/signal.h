// Telling the daemon about packets, at a limited rate.
//
// A budget limits the signals about one channel. The table of budgets and the rings are
// common to all interfaces, so each interface has a share of them.
#pragma once

#include "packet.h"

#define MILLISECOND 1000000ULL

// What one interface may do in a period.
#define SHARE_PERIOD (100 * MILLISECOND)
#define MAX_DISCOVERIES 1024
#define MAX_NEW_BUDGETS 2048

// Once a ring is half full, an interface may add only this part of it, until that has been read.
#define RING_SHARES 32

struct share {
	struct budget discoveries;
	struct budget new_budgets;
	struct budget rings[HELD]; // these count octets, and renew at a position in the ring
};

// Interfaces whose indexes are MAX_PORTS apart have one share.
MAP(shares, BPF_MAP_TYPE_ARRAY, __u32, struct share, MAX_PORTS, 0);

static __always_inline struct share *share_of(__u32 ifindex)
{
	__u32 place = ifindex % MAX_PORTS;

	return bpf_map_lookup_elem(&shares, &place);
}

// spend counts one use, and reports whether it is within the limit for a period.
static __always_inline bool spend(struct budget *b, __u64 now, __u64 limit, __u64 period)
{
	if (now >= b->renewal)
		*b = (struct budget){ .renewal = now + period };
	return b->spent++ < limit;
}

// spend_budget counts a signal, and reports whether it may be sent. An interface that has made
// too many budgets gets no more for now, so that it cannot evict those of the others.
__noinline int spend_budget(const struct channel *channel, __u32 ifindex, __u32 kind, __u32 limit, __u32 period)
{
	struct share *share = share_of(ifindex);

	if (!channel || !share)
		return false;

	struct budget_key key = { .ifindex = ifindex, .instance = channel->instance, .kind = kind };

	__builtin_memcpy(key.group, channel->group, sizeof(key.group));
	if (kind != NEW_FLOW) // the sources of a group have one budget for that
		__builtin_memcpy(key.source, channel->source, sizeof(key.source));

	__u64 now = bpf_ktime_get_coarse_ns();
	struct budget *budget = bpf_map_lookup_elem(&budgets, &key);

	if (budget && !spend(budget, now, limit, period))
		return false;
	if (kind == DISCOVERY && !spend(&share->discoveries, now, MAX_DISCOVERIES, SHARE_PERIOD))
		return false;
	if (!budget && spend(&share->new_budgets, now, MAX_NEW_BUDGETS, SHARE_PERIOD))
		bpf_map_update_elem(&budgets, &key, &(struct budget){ .renewal = now + period, .spent = 1 }, BPF_ANY);
	return true;
}

static __always_inline bool may_signal(const struct packet *p, enum kind kind, __u32 limit, __u32 period)
{
	return spend_budget(&p->channel, p->ifindex, kind, limit, period);
}

// has_room reports whether an interface may add a record to a ring.
__noinline int has_room(__u32 ifindex, __u32 which, __u32 octets)
{
	struct share *share = share_of(ifindex);
	void *ring = map_in(&rings, which);

	if (!share || !ring)
		return false;

	__u64 size = bpf_ringbuf_query(ring, BPF_RB_RING_SIZE);
	__u64 read = bpf_ringbuf_query(ring, BPF_RB_CONS_POS);
	__u64 written = bpf_ringbuf_query(ring, BPF_RB_PROD_POS);
	struct budget *b = which == SIGNALS ? &share->rings[SIGNALS] : which == STREAMS ? &share->rings[STREAMS] : &share->rings[BFD_PACKETS];

	if (written - read < size / 2)
		return true;
	if (read >= b->renewal || written < b->renewal) // or the ring is a new one
		*b = (struct budget){ .renewal = written };
	if (b->spent >= size / RING_SHARES)
		return false;
	b->spent += octets;
	return true;
}

// submit_with_packet ends a record with so much of the packet, or with nothing.
static __always_inline bool submit_with_packet(void *record, void *to, frame_t *frame, __u32 network, __u64 length, const __u32 room)
{
	// The verifier of Linux 6.1 learns that a length is not zero only this way.
	__u64 last = length - 1;
	barrier_var(last);
	if (last < room && load_bytes(frame, network, to, last + 1)) {
		bpf_ringbuf_discard(record, 0);
		return false;
	}
	bpf_ringbuf_submit(record, 0);
	return true;
}

// emit reports whether the signal is on its way.
static __always_inline bool emit(const enum ring which, const struct packet *p, enum kind kind, __u64 length, const __u32 room)
{
	void *ring = has_room(p->ifindex, which, sizeof(struct signal) + room) ? map_in(&rings, which) : NULL;
	struct signal *s = ring ? bpf_ringbuf_reserve(ring, sizeof(*s) + room, 0) : NULL;

	if (!s) {
		count(SIGNAL_LOST);
		return false;
	}
	s->channel = p->channel;
	s->repeats = p->repeats;
	s->ifindex = p->ifindex;
	s->length = length;
	s->segment = segment_size(p->frame);
	s->sent = p->sent;
	s->kind = kind;
	s->outbound = p->outbound;
	s->translated = p->translated;
	return submit_with_packet(s, s + 1, p->frame, p->network, length, room);
}

// punt hands the whole packet over. A record's size must be a constant.
static __noinline bool punt(const enum ring ring, const struct packet *p, enum kind kind)
{
	if (p->length <= 1536)
		return emit(ring, p, kind, p->length, 1536);
	if (p->length <= 9216)
		return emit(ring, p, kind, p->length, 9216);
	return emit(ring, p, kind, p->length, 65600);
}
