// What a reservation does to the copies on one port: the leaky bucket, the DSCP
// and the queue.
#pragma once

#include "packet.h"

#define BUCKET_DEPTH 50000000 // in nanoseconds at the limit
#define MAX_DATAGRAM 65535

// find_treatment falls back on that of (*,G), which a group's sources share.
static __always_inline struct treatment *find_treatment(const struct packet *p, __u32 port)
{
	struct treatment_key key = { p->channel, port };
	struct treatment *own = lookup_spilling(treatments, &key);

	if (own)
		return own;
	__builtin_memset(key.channel.source, 0, sizeof(key.channel.source));
	return lookup_spilling(treatments, &key);
}

// conforms keeps the bucket as the time at which it will be empty. If two CPUs find
// it empty at once, one packet may go uncounted.
static __always_inline bool conforms(struct treatment *t, const struct packet *p)
{
	__u64 now = bpf_ktime_get_ns();
	__u32 limit = t->limit;
	bool follows = bpf_ntohl(p->identity) & FRAGMENT_OFFSET_MASK;

	if (t->empty_at < now)
		t->empty_at = now;

	// A fragment is of no use without the others, so they may overdraw the bucket by one datagram.
	__u64 overdraft = follows ? MAX_DATAGRAM * 8000000ULL / limit : 0;
	bool refused = (follows && t->refused) || t->empty_at > now + BUCKET_DEPTH + overdraft;

	t->refused = refused;
	if (refused)
		__sync_fetch_and_add(&t->policed, p->segments);
	else
		__sync_fetch_and_add(&t->empty_at, wire_octets(p) * 8000000ULL / limit);
	return !refused;
}

// swap_dscp returns the one that the packet had. It leaves ECN alone.
static __always_inline __u8 swap_dscp(const struct packet *p, __u8 dscp)
{
	__u32 shift = p->ipv6 ? 6 : 2;
	__be16 old = 0, new;

	bpf_skb_load_bytes(p->frame, p->network, &old, sizeof(old));
	new = bpf_htons((bpf_ntohs(old) & ~(0x3f << shift)) | dscp << shift);
	bpf_skb_store_bytes(p->frame, p->network, &new, sizeof(new), p->ipv6 ? BPF_F_RECOMPUTE_CSUM : 0);
	if (!p->ipv6)
		bpf_l3_csum_replace(p->frame, p->network + offsetof(struct iphdr, check), old, new, sizeof(new));
	return bpf_ntohs(old) >> shift & 0x3f;
}

// treat_slow treats a copy that the daemon sends, and reports whether it may go.
static __always_inline bool treat_slow(const struct packet *p, __u32 port)
{
	struct treatment *t = find_treatment(p, port);

	p->frame->priority = t ? t->class : 0; // the socket's own is for control packets
	if (!t)
		return true;
	if (t->limit && !conforms(t, p))
		return false;
	if (t->dscp)
		swap_dscp(p, t->dscp);
	return true;
}

// send_treated leaves the packet as it was.
static __always_inline long send_treated(const struct packet *p, struct treatment *t, __u32 ifindex)
{
	__u32 priority = p->frame->priority;
	__u8 mark = t->dscp, own = 0;

	if (mark)
		own = swap_dscp(p, mark);
	p->frame->priority = t->class ?: priority;
	long err = bpf_clone_redirect(p->frame, ifindex, 0);
	p->frame->priority = priority;
	if (mark)
		swap_dscp(p, own);
	return err;
}
