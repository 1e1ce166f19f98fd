// Translation: making the packets of inner channels out of those of outer ones.
//
// The outer packet is left alone. For each rule that covers it, a clone goes to the egress of
// the interface that it came by. The program there runs at once, on the same CPU. It rewrites the
// clone, forwards that as if this machine had sent it, and drops it.
#pragma once

#include "counters.h"
#include "disguise.h"
#include "note.h"
#include "rules.h"
#include "treat.h"

// An outer packet, as far as a translation needs to know it.
struct outer {
	struct channel channel;
	__u32 scope; // see struct translation_key
	__u32 route; // the number of its counter, unless it is by_link
	__u32 octets;
	__u16 segments;
	__u16 udp; // where that header starts, from the IP header on, or 0
	bool ipv6, by_link;
	bool checksum_unknown; // it has one that covers the addresses, in a protocol other than UDP
};

// An errand is what the egress is to do with the clone.
struct errand {
	struct translation rule;
	struct outer outer;
	struct disguise disguise;
	bool waiting;
};

MAP(errands, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, struct errand, 1, 0);

static __always_inline struct errand *own_errand(void)
{
	return bpf_map_lookup_elem(&errands, &(__u32){ 0 });
}

struct translation_walk {
	struct __sk_buff *skb;
	const struct outer *outer;
	bool covered;
};

static __always_inline bool covers_source(const struct translation *rule, const struct channel *channel)
{
	const __u32 *source = (const __u32 *)channel->source;
	__u32 difference = 0;

	for (int i = 0; i < 4; i++)
		difference |= (source[i] & rule->source_mask[i]) ^ rule->sources[i];
	return !difference;
}

static long apply_layer(__u32 layer, struct translation_walk *w)
{
	const struct outer *outer = w->outer;
	const struct translation *rule = find_rule(outer->scope, outer->by_link, layer, outer->channel.group);
	struct errand *errand = own_errand();

	if (!rule || !errand)
		return 1;
	if (!covers_source(rule, &outer->channel))
		return 0;
	if (!w->covered && !outer->by_link)
		count_port(outer->route, OUTGOING | rule->translator, outer->segments, outer->octets);
	w->covered = true;

	errand->rule = *rule;
	errand->outer = *outer;
	errand->waiting = true;
	clone_with_note(w->skb, w->skb->ifindex, 0, TO_TRANSLATE);
	if (errand->waiting) // the kernel had no memory, or a program in front of ours took the clone
		count_drop(rule->counter, FROM_NOWHERE, DROP_SEND_FAILED, outer->segments);
	errand->waiting = false;
	return 0;
}

// apply_translations reports whether some rule covers the packet.
__noinline int apply_translations(struct __sk_buff *skb, const struct outer *outer)
{
	struct translation_walk w = { .skb = skb, .outer = outer };

	if (outer)
		bpf_loop(MAX_LAYERS, apply_layer, &w, 0);
	return w.covered;
}

// has_unknown_checksum holds for all of IPv6 but UDP. Its other protocols, or the headers in
// front of them, are not looked into.
static __always_inline bool has_unknown_checksum(const struct packet *p)
{
	__u8 protocol = p->protocol;

	if (!p->ipv6)
		return protocol == IPPROTO_UDPLITE || protocol == IPPROTO_TCP || protocol == IPPROTO_DCCP;
	if (protocol == IPPROTO_FRAGMENT)
		bpf_skb_load_bytes(p->frame, p->network + p->header, &protocol, 1);
	return protocol != IPPROTO_UDP;
}

// translate applies the rules of an interface to a packet that has no route yet, and else those of an instance.
static __noinline bool translate(const struct packet *p, __u32 scope, const struct route *route)
{
	__u32 udp = find_udp(p);
	struct outer outer = {
		.channel = p->channel,
		.scope = scope,
		.route = route ? route->counter : 0,
		.octets = wire_octets(p),
		.segments = p->segments,
		.udp = udp ? udp - p->network : 0,
		.ipv6 = p->ipv6,
		.by_link = !route,
		.checksum_unknown = has_unknown_checksum(p),
	};

	return apply_translations(p->frame, &outer);
}

// choose_inner reports whether the addresses change.
static __always_inline bool choose_inner(struct errand *e)
{
	const __u32 *outer = (const __u32 *)&e->outer.channel, *to = (const __u32 *)&e->rule.inner, *mask = (const __u32 *)&e->rule.inner_mask;
	__u32 *inner = (__u32 *)&e->disguise.other.channel;
	__u32 difference = 0;

	for (int i = 0; i < ADDRESSES_LEN / sizeof(*inner); i++) {
		inner[i] = (outer[i] & ~mask[i]) | to[i];
		difference |= inner[i] ^ outer[i];
	}
	return difference;
}

static __always_inline void set_ttl(struct __sk_buff *skb, __u32 network, bool ipv6, __u8 ttl)
{
	const __u32 place = network + offsetof(struct iphdr, ttl);
	__be16 old = 0, new; // with the protocol, since a checksum is over whole words

	if (ipv6) {
		bpf_skb_store_bytes(skb, network + offsetof(struct ipv6hdr, hop_limit), &ttl, 1, BPF_F_RECOMPUTE_CSUM);
		return;
	}
	bpf_skb_load_bytes(skb, place, &old, sizeof(old));
	new = bpf_htons(ttl << 8 | (bpf_ntohs(old) & 0xff));
	bpf_skb_store_bytes(skb, place, &new, sizeof(new), 0);
	bpf_l3_csum_replace(skb, network + offsetof(struct iphdr, check), old, new, sizeof(new));
}

// rewrite_clone carries out the errand, and reports whether the clone may go on.
__noinline int rewrite_clone(struct __sk_buff *skb, __u32 network)
{
	struct errand *e = own_errand();

	if (!e)
		return false;

	const struct translation *rule = &e->rule;
	struct disguise *d = &e->disguise;

	*d = (struct disguise){ .own.channel = e->outer.channel, .network = network, .ipv6 = e->outer.ipv6 };
	if (e->outer.udp && !bpf_skb_load_bytes(skb, network + e->outer.udp, &d->own.source_port, 2 * sizeof(__be16)))
		d->udp = network + e->outer.udp;
	d->other = d->own;
	if (rule->port && (!rule->outer_port || rule->outer_port == bpf_ntohs(d->own.port)))
		d->other.port = bpf_htons(rule->port);
	if (choose_inner(e) && e->outer.checksum_unknown) {
		count_drop(rule->counter, FROM_NOWHERE, DROP_SEND_FAILED, e->outer.segments);
		return false;
	}
	swap_guise(skb, d);
	if (rule->ttl)
		set_ttl(skb, network, d->ipv6, rule->ttl);
	if (rule->sets_dscp)
		swap_dscp(&(struct packet){ .frame = skb, .network = network, .ipv6 = d->ipv6 }, rule->dscp);
	count_route(rule->counter, e->outer.segments, e->outer.octets, bpf_ktime_get_coarse_ns());
	return true;
}

// take_errand returns NULL for a clone that another daemon's programs have made.
static __always_inline struct errand *take_errand(struct __sk_buff *skb)
{
	struct errand *e = own_errand();

	if (!e || !e->waiting)
		return NULL;
	e->waiting = false;
	take_note(skb, TO_TRANSLATE);
	return e;
}

// become_inner rewrites and parses a clone. It returns a header_verdict, or NOT_MULTICAST.
static __always_inline int become_inner(struct packet *p, const struct errand *e)
{
	// A copy needs an Ethernet header, whatever the link that the packet came by.
	if (!p->network && bpf_skb_change_head(p->frame, ETH_HLEN, 0))
		return NOT_MULTICAST;
	p->network = ETH_HLEN;
	if (!rewrite_clone(p->frame, p->network))
		return NOT_MULTICAST;

	int header = parse(p);

	p->channel.instance = e->rule.inner.instance;
	p->outbound = p->translated = !e->rule.in_place;
	return header;
}

const struct translation_key *unused_translation_key __attribute__((unused));
const struct translation *unused_translation __attribute__((unused));
