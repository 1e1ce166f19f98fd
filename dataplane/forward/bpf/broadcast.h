// Sending a frame to all ports of a fanout, in XDP.
//
// The kernel makes the copies, from a device map. The entries of that may name the program
// fast_copy, which then sees each copy as it leaves. In generic mode that costs a copy of the data,
// so there a fanout has it only if a standby or a boundary may stop a copy. In native mode every
// fanout has it, since the kernel runs one program on all the frames that wait for a device.
#pragma once

#include "link.h"
#include "route.h"
#include "standby.h"

#define MAX_DEVICE_MAPS 8192

// What the fast path knows of a port.
struct fast_port {
	__u32 mtu;
	__u8 mac[ETH_ALEN];
	bool receives; // its packets may take the fast path
	bool native;   // and they come in native mode
};

// A fanout is on the fast path while it has one of these.
struct fast_fanout {
	__u32 slot; // of its device map
	__u32 mtu;  // the smallest
	__u8 mac[ETH_ALEN]; // the first port's
	bool in_native, in_generic; // the modes whose frames it can take
	bool has_program;
	bool checked; // some port has a boundary, or may have a standby
};

MAP(fast_ports, BPF_MAP_TYPE_ARRAY, __u32, struct fast_port, MAX_PORTS, 0);
MAP(fast_fanouts, BPF_MAP_TYPE_HASH, __u32, struct fast_fanout, MAX_DEVICE_MAPS, BPF_F_NO_PREALLOC);
SLOTS(device_maps, MAX_DEVICE_MAPS, BPF_MAP_TYPE_DEVMAP, sizeof(__u32), sizeof(struct bpf_devmap_val), 1, 0);

// The frames that each slot has sent unchecked. The daemon adds them to its interfaces' counters.
MAP(broadcasts, BPF_MAP_TYPE_PERCPU_ARRAY, __u32, __u64, MAX_DEVICE_MAPS, 0);

// This source address tells fast_copy that a copy has been counted, and needs only its own.
static const __u8 counted_mark[ETH_ALEN] __attribute__((aligned(2))) = {};

// fast_port_of takes NULL too.
static __always_inline const struct fast_port *fast_port_of(const struct link *link)
{
	__u32 number = link ? link->port : FROM_NOWHERE;

	return bpf_map_lookup_elem(&fast_ports, &number);
}

struct counter_walk {
	void *page;
	__u32 table, octets;
	__u64 now;
};

static long count_nth_port(__u32 n, struct counter_walk *w)
{
	struct port_counter *port = nth_in_table(w->page, w->table, n);

	if (port && port->key)
		count_in_port(port, 1, w->octets, w->now);
	return 0;
}

// count_broadcast counts a copy for each outgoing port. A route with many has one counter for that.
__noinline int count_broadcast(__u32 route, __u32 slot, __u32 octets)
{
	const struct counter *counter = find_counter(route);
	__u64 *frames = bpf_map_lookup_elem(&broadcasts, &slot);

	if (!counter || !frames)
		return 0;
	*frames += 1;

	__u32 table = table_of(counter, OUTGOING);
	struct port_counter *shared = find_in_table(table, EVERY_PORT);

	if (shared) {
		count_in_port(shared, 1, octets, counter->heard);
		return 0;
	}

	struct counter_walk w = { page_of(table), table, octets, counter->heard };

	if (w.page)
		bpf_loop(table_size(table), count_nth_port, &w, 0);
	return 0;
}

// broadcast returns the verdict for XDP.
static __always_inline int broadcast(const struct packet *p, const struct route *route, const struct fast_fanout *fanout, bool native)
{
	void *devices = map_in(&device_maps, fanout->slot);
	bool counts_here = native ? !fanout->checked : !fanout->has_program;
	int trailer = frame_length(p->frame) - p->network - p->length;

	if (!devices || (trailer && bpf_xdp_adjust_tail(p->frame, -trailer)) || set_hops(p, 1) ||
	    set_ethernet(p, native && counts_here ? counted_mark : fanout->mac)) {
		count_failure(p, route->counter, FROM_NOWHERE);
		return XDP_DROP;
	}
	if (counts_here)
		count_broadcast(route->counter, fanout->slot, p->length);
	return bpf_redirect_map(devices, 0, route->copies > 1 ? BPF_F_BROADCAST : 0);
}

// check_copy applies a port's standby and its boundary to a copy, and counts one that may go.
static __noinline bool check_copy(struct xdp_md *frame, struct link *link)
{
	struct packet p = { .frame = frame, .ifindex = link->ifindex, .network = ETH_HLEN };
	struct route route;

	if (parse(&p) != ROUTABLE || !find_route(&p, &route))
		return false;
	p.ttl++; // a threshold goes by the TTL that it came with
	if (route.flags & STANDBY && holds_back(route.counter, link->port, hash_start(&p, 0), 1))
		return false;
	if (stops_copy(&p, route.counter, link->port, link->ifindex))
		return false;
	link->out++;
	count_port(route.counter, OUTGOING | link->port, 1, p.length);
	return true;
}

// fast_copy must not read the frame's incoming interface, which crashes Linux before 6.12. Nor may
// it use device_maps, whose entries hold it: the kernel would never free either.
SEC("xdp.frags/devmap") int fast_copy(struct xdp_md *frame)
{
	struct link *link = find_link(frame->egress_ifindex);
	const struct fast_port *port = fast_port_of(link);
	struct ethhdr *eth = ethernet_of(frame);

	if (!link || !port || !eth)
		return XDP_DROP;

	bool counted = is_same_mac(eth->h_source, counted_mark);

	if (!is_same_mac(eth->h_source, port->mac)) // in generic mode they are the same, and copies may share their data
		__builtin_memcpy(eth->h_source, port->mac, ETH_ALEN);
	return counted || check_copy(frame, link) ? XDP_PASS : XDP_DROP;
}
