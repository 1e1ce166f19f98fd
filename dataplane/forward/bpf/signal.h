// Telling the daemon about packets, at a limited rate.
#pragma once

#include "packet.h"

#define MILLISECOND 1000000ULL

// spend_budget counts a signal, and reports whether it is within the limit for a period.
static __always_inline bool spend_budget(const struct budget_key *key, __u64 limit, __u64 period)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	struct budget *budget = bpf_map_lookup_elem(&budgets, key);

	if (budget && now < budget->renewal)
		return budget->spent++ < limit;

	struct budget fresh = { .renewal = now + period, .spent = 1 };
	bpf_map_update_elem(&budgets, key, &fresh, BPF_ANY);
	return true;
}

// emit reports whether the signal is on its way.
static __always_inline bool emit(void *ring, const struct packet *p, enum kind kind, __u64 length, const __u32 room)
{
	struct signal *s = bpf_ringbuf_reserve(ring, sizeof(*s) + room, 0);

	if (!s) {
		count(SIGNAL_LOST);
		return false;
	}
	*s = (struct signal){
		.channel = p->channel,
		.ifindex = p->skb->ifindex,
		.length = length,
		.segment = p->skb->gso_size,
		.kind = kind,
		.outbound = p->outbound,
	};
	// The verifier of Linux 6.1 learns that a length is not zero only this way.
	__u64 last = length - 1;
	barrier_var(last);
	if (last < room && bpf_skb_load_bytes(p->skb, p->network, s + 1, last + 1)) {
		bpf_ringbuf_discard(s, 0);
		return false;
	}
	bpf_ringbuf_submit(s, 0);
	return true;
}

// punt hands the whole packet over. A record's size must be a constant.
static __always_inline bool punt(void *ring, const struct packet *p, enum kind kind)
{
	if (p->length <= 1536)
		return emit(ring, p, kind, p->length, 1536);
	if (p->length <= 9216)
		return emit(ring, p, kind, p->length, 9216);
	return emit(ring, p, kind, p->length, 65600);
}
