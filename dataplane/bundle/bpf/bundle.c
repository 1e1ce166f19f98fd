// Link aggregation and the distributed relay, on tc.
//
// An aggregate is one end of a veth, and is the portal's gateway. The program
// `ingress` runs on the other end, on the members and on the IPPs, and has one
// function for each of the relay's three tables. The program `egress` keeps this
// machine's own frames off the members and IPLs.

#include <linux/pkt_cls.h>

#include "sharing.h"

#define PASS TC_ACT_UNSPEC
#define DROP TC_ACT_SHOT

#define ETH_P_DRCP 0x8952

// A frame that we send carries a note in the control block, for `egress`.
#define NOTE 0x436f7070626e646cULL
// A frame that came by a link shared by time carries its aggregate through the bridge.
#define CAME_BY_NETWORK 0xc000
// A frame carries the place of its IPL through the segmenter.
#define FOR_IPL 0xb000

static __always_inline enum direction refuse(const struct aggregate *a, enum drop why)
{
	struct drops *d = bpf_map_lookup_elem(&drops, &a->number);

	if (d)
		__sync_fetch_and_add(&d->count[why], 1);
	return NOWHERE;
}

static __always_inline int send(struct __sk_buff *skb, __u32 ifindex)
{
	skb->cb[3] = NOTE >> 32;
	skb->cb[4] = (__u32)NOTE;
	skb->tc_index = 0;
	return bpf_redirect(ifindex, 0);
}

static __always_inline bool take_note(struct __sk_buff *skb)
{
	bool noted = skb->cb[3] == NOTE >> 32 && skb->cb[4] == (__u32)NOTE;

	if (noted)
		skb->cb[3] = 0;
	return noted;
}

// stays_on_link holds for the protocols that belong to one link, not to what it carries.
static __always_inline bool stays_on_link(struct __sk_buff *skb, bool ipp)
{
	return !skb->vlan_present && (skb->protocol == bpf_htons(ETH_P_SLOW) || skb->protocol == bpf_htons(ETH_P_LLDP) ||
				      (ipp && skb->protocol == bpf_htons(ETH_P_DRCP)));
}

// for_bridges holds for 01-80-C2-00-00-0x. The spanning tree decides what a link
// that is shared by time is for, so its frames always cross.
static __always_inline bool for_bridges(struct __sk_buff *skb)
{
	return word_at(skb, 0) == 0x0180c200 && word_at(skb, 4) >> 20 == 0;
}

static __always_inline bool is_ipl(enum direction direction)
{
	return direction >= FIRST_IPL && direction < FIRST_MEMBER;
}

static __always_inline struct station station_at(struct __sk_buff *skb, const struct aggregate *a, __u32 offset)
{
	struct station s = { .aggregate = a->number };

	bpf_skb_load_bytes(skb, offset, s.mac, ETH_ALEN);
	return s;
}

// Each table returns a direction, or else NOWHERE once it has counted the reason.

static __always_inline enum direction from_gateway(struct __sk_buff *skb, const struct aggregate *a)
{
	if (gateway_of(skb, a) != MY_GATEWAY)
		return refuse(a, NO_GATEWAY);
	// What the neighbour floods to us, it has flooded to its own members too. So of its
	// frames we send only those for a station that is known to be behind ours.
	if (a->ipls[0].use == NETWORK && skb->tc_index == (CAME_BY_NETWORK | a->number)) {
		struct station destination = station_at(skb, a, 0);

		if (!bpf_map_lookup_elem(&stations, &destination))
			return refuse(a, NO_GATEWAY);
	}
	return port_of(skb, a) ?: refuse(a, NO_PORT);
}

static __always_inline enum direction from_member(struct __sk_buff *skb, const struct aggregate *a, const struct entry *member)
{
	if (!a->collecting[member->place & (MAX_MEMBERS - 1)])
		return refuse(a, NOT_COLLECTING);
	if (a->discard_wrong && port_of(skb, a) != FIRST_MEMBER + member->place)
		return refuse(a, WRONG_CONVERSATION);
	if (a->ipls[0].use >= NETWORK) {
		struct station source = station_at(skb, a, ETH_ALEN);

		if (!(source.mac[0] & 1) && !bpf_map_lookup_elem(&stations, &source))
			bpf_map_update_elem(&stations, &source, &(bool){ true }, BPF_ANY);
	}
	return gateway_of(skb, a) ?: refuse(a, NO_GATEWAY);
}

static __always_inline enum direction from_ipl(struct __sk_buff *skb, const struct aggregate *a, const struct entry *ipp)
{
	const struct ipl *ipl = ipl_at(a, ipp->place);
	enum direction back = FIRST_IPL + ipp->place, direction;

	if (ipl->use != OPEN || (ipl->method == BY_TAG && untag(skb, ipp->number)) ||
	    (ipl->method > BY_TAG && decapsulate(skb, ipl->method)))
		return refuse(a, IPL_FAILED);
	direction = gateway_of(skb, a);
	if (direction != back)
		return direction ?: refuse(a, NO_GATEWAY);
	direction = port_of(skb, a);
	return direction && direction != back ? direction : refuse(a, NO_PORT);
}

// to_ipl sends a frame through the segmenter before it encapsulates it, since no card could
// sum or split it afterwards. All frames go that way, so that they keep their order. It is a
// global function, so that the verifier looks at it once.
__noinline int to_ipl(struct __sk_buff *skb, __u32 index, __u32 place, __u32 segmented)
{
	const struct aggregate *a = bpf_map_lookup_elem(&aggregates, &index);

	if (!a)
		return DROP;

	const struct ipl *ipl = ipl_at(a, place);

	if (ipl->method > BY_TAG && a->segmenter && !segmented) {
		skb->tc_index = FOR_IPL | place;
		return bpf_redirect(a->segmenter, 0);
	}
	if (ipl->use != OPEN || (ipl->method == BY_TIME && for_bridges(skb)) || (ipl->method == BY_TAG && tag(skb, a, place)) ||
	    (ipl->method > BY_TAG && encapsulate(skb, ipl))) {
		refuse(a, IPL_FAILED);
		return DROP;
	}
	return send(skb, ipl->ifindex);
}

static __always_inline int dispatch(struct __sk_buff *skb, const struct aggregate *a, enum direction direction)
{
	__u64 member = direction - FIRST_MEMBER;

	if (direction == NOWHERE)
		return DROP;
	if (direction == MY_GATEWAY)
		return bpf_redirect(a->gateway, 0);
	if (is_ipl(direction))
		return to_ipl(skb, a->index, direction - FIRST_IPL, false);
	barrier_var(member);
	return send(skb, a->members[member & (MAX_MEMBERS - 1)]);
}

static __always_inline int from_segmenter(struct __sk_buff *skb, const struct entry *exit)
{
	bool lapsed;
	const struct aggregate *a = tables_of(exit, &lapsed);

	if (!a || lapsed || (skb->tc_index & ~1) != FOR_IPL)
		return DROP;
	return to_ipl(skb, a->index, skb->tc_index & 1, true);
}

// for_network reports whether a frame on an IPP's link is none of the portal's business.
static __always_inline bool for_network(struct __sk_buff *skb, const struct entry *ipp)
{
	bool lapsed;
	const struct aggregate *a = tables_of(ipp, &lapsed);

	return a && a->ipls[0].method == BY_TIME && (a->ipls[0].use >= NETWORK || lapsed || for_bridges(skb));
}

SEC("tc") int ingress(struct __sk_buff *skb)
{
	struct entry *e = find(LINK, skb->ifindex, 0);

	if (!e)
		return PASS;
	if (e->role == SEGMENTER)
		return from_segmenter(skb, e);
	if (e->role == GATEWAY && skb->protocol == bpf_htons(ETH_P_SLOW))
		return DROP;
	if (e->role != GATEWAY && stays_on_link(skb, e->role >= IPP))
		return PASS;
	if (e->role == IPP && for_network(skb, e)) {
		skb->tc_index = CAME_BY_NETWORK | e->aggregate;
		return PASS;
	}
	if (e->role == SHARED)
		e = find_ipl(skb);
	if (!e) { // the network's frame, on a shared link
		e = translation(skb, NETWORK_IN);
		return e && retag(skb, e->number) ? DROP : PASS;
	}

	bool lapsed;
	const struct aggregate *a = tables_of(e, &lapsed);

	if (!a || lapsed)
		return DROP;

	enum direction direction;

	if (e->role == GATEWAY)
		direction = from_gateway(skb, a);
	else if (e->role >= IPP)
		direction = from_ipl(skb, a, e);
	else
		direction = from_member(skb, a, e);
	return dispatch(skb, a, direction);
}

SEC("tc") int egress(struct __sk_buff *skb)
{
	if (take_note(skb))
		return PASS;

	struct entry *e = find(LINK, skb->ifindex, 0);

	if (!e || stays_on_link(skb, e->role >= IPP))
		return PASS;
	if (e->role != SHARED)
		return e->role == IPP && for_network(skb, e) ? PASS : DROP;
	if (lift_tag(skb))
		return DROP;
	e = translation(skb, NETWORK_OUT);
	if (e)
		return retag(skb, e->number) ? DROP : PASS;
	// The other end would take these for an IPL's frames, or for translated ones.
	return find_ipl(skb) || translation(skb, NETWORK_IN) ? DROP : PASS;
}
