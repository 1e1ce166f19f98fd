// Ports, and sending a packet to each one of a fanout.
#pragma once

#include "fingerprint.h"
#include "note.h"
#include "route.h"
#include "standby.h"
#include "treat.h"

static __always_inline struct port *find_port(__u32 number)
{
	struct port *port = bpf_map_lookup_elem(&ports, &number);

	return port && port->ifindex ? port : NULL;
}

static __always_inline bool is_port(__u32 number, __u32 ifindex)
{
	struct port *port = number < MAX_PORTS ? find_port(number) : NULL;

	return port && port->ifindex == ifindex;
}

// A walk visits the ports of a fanout.
struct walk {
	const struct packet *packet;
	__u32 fanout;
	struct chunk chunk; // the one that the walk has come to
	__u32 route;        // the number of its counter
	__u32 counters;     // the table of its outgoing ports
	__u64 now;
	__u64 hash;         // for its standbys
	__u8 source[ETH_ALEN]; // of the frame, once it is addressed
	__u32 arrival;      // the port that the packet came by
	bool addressed, too_big, treated, standby;
};

// nth_number returns the number of a fanout's nth port, and must be called in order.
// If the fanout is gone, it returns a number that no port has.
static __always_inline __u32 nth_number(struct walk *w, __u32 n)
{
	__u64 place = n % CHUNK_PORTS;

	if (!place) {
		struct chunk_key key = { w->fanout, n / CHUNK_PORTS };
		struct chunk *chunk = lookup_spilling(fanouts, &key);

		if (chunk)
			w->chunk = *chunk;
		else
			__builtin_memset(&w->chunk, 0xff, sizeof(w->chunk));
	}
	barrier_var(place);
	return w->chunk.ports[place % CHUNK_PORTS];
}

static __always_inline bool may_be_fragmented(const struct packet *p)
{
	return !(identity_of(p) & DONT_FRAGMENT);
}

// address_frame has nothing to do for a port with the same address as the last, such as a VLAN of the same parent.
static __always_inline long address_frame(struct walk *w, const __u8 source[ETH_ALEN])
{
	if (w->addressed && is_same_mac(w->source, source))
		return 0;
	__builtin_memcpy(w->source, source, ETH_ALEN);
	w->addressed = !set_ethernet(w->packet, source);
	return !w->addressed;
}

// send_copy sends to the nth port, unless the packet is too big for it.
static long send_copy(__u32 n, struct walk *w)
{
	const struct packet *p = w->packet;
	__u32 number = nth_number(w, n);
	struct port *port = find_port(number);

	if (!port || (port->ifindex == p->ifindex && !p->translated))
		return 0;
	if (w->standby && holds_back(w->route, number, w->hash, p->segments))
		return 0;
	if (stops_copy(p, w->route, number, port->ifindex))
		return 0;
	if (p->wire_length > port->mtu) {
		w->too_big = true;
		if (!may_be_fragmented(p))
			count_drop(w->route, number, DROP_TOO_BIG, p->segments);
		return 0;
	}

	struct treatment *t = w->treated ? find_treatment(p, number) : NULL;

	// The kernel takes the Ethernet header off again for a link that has none.
	long failed = address_frame(w, port->mac);

	if (t && t->limit && !conforms(t, p))
		count_drop(w->route, number, DROP_POLICED, p->segments);
	else if (failed || (t ? send_treated(p, t, port->ifindex) : bpf_clone_redirect(p->frame, port->ifindex, 0)))
		count_failure(p, w->route, number);
	else
		count_in_table(w->counters, OUTGOING | number, p->segments, wire_octets(p), w->now);
	if (port->listeners[family(p)])
		clone_with_note(p->frame, port->ifindex, BPF_F_INGRESS, FOR_LISTENERS);
	return 0;
}

static long find_arrival(__u32 n, struct walk *w)
{
	__u32 number = nth_number(w, n);
	struct port *port = find_port(number);

	if (!port || port->ifindex != w->packet->ifindex)
		return 0;
	w->arrival = number;
	return 1;
}

// arrival_in returns the port of a fanout that the packet came by, or FROM_NOWHERE.
static __noinline __u32 arrival_in(const struct packet *p, __u32 fanout, __u32 length)
{
	struct walk w = { .packet = p, .fanout = fanout, .arrival = FROM_NOWHERE };

	bpf_loop(length, find_arrival, &w, 0);
	return w.arrival;
}

// trim takes off whatever follows the IP packet, as the kernel is about to.
static __always_inline void trim(const struct packet *p)
{
	if (p->frame->len > p->network + p->length && !segment_size(p->frame))
		bpf_skb_change_tail(p->frame, p->network + p->length, 0);
}

// replicate needs a packet with an Ethernet header.
static __noinline void replicate(const struct packet *p, const struct route *route)
{
	struct __sk_buff *skb = p->frame;
	const struct counter *counter = find_counter(route->counter);
	struct ethhdr eth;

	if (!counter || bpf_skb_load_bytes(skb, 0, &eth, sizeof(eth)) || set_hops(p, 1)) {
		count_failure(p, route->counter, FROM_NOWHERE);
		return;
	}

	struct walk w = {
		.packet = p,
		.fanout = route->fanout,
		.route = route->counter,
		.counters = table_of(counter, OUTGOING),
		.now = counter->heard,
		.treated = route->flags & RESERVED,
		.standby = route->flags & STANDBY,
	};

	if (w.standby)
		w.hash = hash_start(p, 0);
	if (p->outbound)
		stamp(p); // a note has taken its place, on a link with no header

	// The copies do not get a priority tag.
	__be16 tag_protocol = skb->vlan_present ? skb->vlan_proto : 0;
	__u16 tag = skb->vlan_tci;

	if (tag_protocol)
		bpf_skb_vlan_pop(skb);
	bpf_loop(route->copies, send_copy, &w, 0);
	set_hops(p, 0);
	bpf_skb_store_bytes(skb, 0, &eth, sizeof(eth), 0);
	if (tag_protocol)
		bpf_skb_vlan_push(skb, tag_protocol, tag);
	if (w.too_big && !punt(STREAMS, p, OVERSIZE) && may_be_fragmented(p))
		count_drop(route->counter, FROM_NOWHERE, DROP_TOO_BIG, p->segments);
}
