// The fast path: multicast replication in XDP.
//
// It has the tables of forward.c, and takes the same steps. But it takes only the packets that
// a route accepts and that need nothing which XDP cannot give. It passes every other one on as it
// came, uncounted, and forward.c sees that next. So whichever of the two takes a packet, exactly
// one does. fastpath.go makes the same choice for each route, in order to explain it.

#define IN_XDP

#include "broadcast.h"
#include "offload.h"
#include "rules.h"

// Routes with these stay on tc. Order needs a packet sent before its gate opens again, and XDP
// sends only when the program has ended.
#define FOR_TC (REGISTER | RESERVED | TRANSLATED | ORDERED | EMPTYING)

#define MAX_LOCAL_GROUPS 16384

// The groups that programs on this machine have joined, each as its (*,G). XDP would keep their packets from them.
MAP(local_groups, BPF_MAP_TYPE_HASH, struct channel, __u8, MAX_LOCAL_GROUPS, BPF_F_NO_PREALLOC);

enum listeners : __u8 {
	IN_ANY_GROUP, // they are not known yet, or the table cannot hold them
	IN_LOCAL_GROUPS,
	IN_NO_GROUP,
};

SEC(".data.fast") volatile enum listeners local_listeners = IN_ANY_GROUP;

static __always_inline bool is_group_frame(const struct xdp_md *frame)
{
	const struct ethhdr *eth = ethernet_of(frame);

	return eth && is_group_mac(eth->h_dest);
}

// is_for_tc holds if a local listener, a translation or a boundary has a claim on the packet.
static __noinline bool is_for_tc(const struct packet *p)
{
	enum listeners listeners = local_listeners;
	struct channel group = any_source(p);

	if (listeners == IN_ANY_GROUP || (listeners == IN_LOCAL_GROUPS && bpf_map_lookup_elem(&local_groups, &group)))
		return true;
	if (translates_links && find_rule(p->ifindex, true, 0, p->channel.group))
		return true;
	return has_boundaries && stop_at_boundary(p->ifindex, p->ipv6, &p->channel, WAY_IN, 0); // tc is to count it
}

// find_sender returns the route that would send a packet of this one, if XDP can: the same, or
// for a spare leg the first leg's. XDP cannot send a spare leg's packet both ways.
static __always_inline const struct route *find_sender(const struct route *route)
{
	if (route->flags & FOR_TC)
		return NULL;
	if (!(route->flags & (FIRST_LEG | SPARE_LEG)))
		return route;

	const struct gate *g = find_gate(route->gate);

	if (!g || (g->stream.mode != FAILOVER && !g->stream.immediate))
		return NULL;
	if (route->flags & FIRST_LEG)
		return route;

	const struct route *first = route->copies ? NULL : lookup_spilling(routes, &g->stream.first);

	return first && !(first->flags & FOR_TC) ? first : NULL;
}

// choose_fanout copies the fanout by which a route's packets from a port would leave, and reports
// whether they may take the fast path. A device map cannot leave out the port that they came by.
__noinline int choose_fanout(const struct route *route, __u32 number, const struct fast_port *in, struct fast_fanout *chosen)
{
	const struct route *sender = route ? find_sender(route) : NULL;

	if (!sender || !in || !chosen)
		return false;

	__u32 id = sender->fanout; // Linux 6.1 takes no key from an argument
	const struct fast_fanout *fanout = bpf_map_lookup_elem(&fast_fanouts, &id);
	const struct counter *counter = find_counter(sender->counter);

	if (!fanout || !counter)
		return false;
	*chosen = *fanout;
	if (sender->flags & STANDBY && !chosen->checked)
		return false;
	if (!(in->native ? chosen->in_native : chosen->in_generic) || chosen->mtu < in->mtu)
		return false;
	return !find_port_counter(counter, OUTGOING | number);
}

// prepare_packet reports whether this very packet can take the fast path. In native mode it
// finishes a checksum, since nothing would later. In generic mode only tc can tell what the packet is.
static __noinline bool prepare_packet(const struct packet *p, __u32 mtu, bool native)
{
	if (p->length > mtu || bpf_xdp_get_buff_len(p->frame) != frame_length(p->frame) || may_hide_offloads(p))
		return false;
	if (!is_unfinished(p))
		return true;
	if (native)
		finish_checksum(p->frame, p->network + p->header, p->length - p->header);
	return native;
}

// merge reports whether a packet goes on. For a spare leg it makes the packet and the route the first leg's.
static __always_inline bool merge(struct packet *p, struct route *route, bool by_second, __u64 now)
{
	enum verdict verdict = needs_admitting(route) ? admit(p, route, by_second) : FIRST;

	if (!goes_on(verdict) || leave_cutting_to_daemon(p, verdict, now))
		return false;
	if (!(route->flags & (FIRST_LEG | SPARE_LEG)))
		return true;
	if (route->flags & SPARE_LEG)
		account(p, route, now);
	verdict = admit_leg(p, route);
	if (verdict == IN_TURN) // the stream has only just been set to keep its order
		end_turn(route->gate);
	if (!goes_on(verdict))
		return false;
	return route->flags & FIRST_LEG || (put_on_disguise(p, route->gate) && find_route(p, route));
}

SEC("xdp.frags") int fast_ingress(struct xdp_md *frame)
{
	struct packet p = { .frame = frame, .ifindex = frame->ingress_ifindex, .network = ETH_HLEN };
	struct fast_fanout fanout = {};
	struct route route;

	if (!is_group_frame(frame) || acting == WATCHING)
		return XDP_PASS;

	struct link *link = find_link(p.ifindex);
	const struct fast_port *in = fast_port_of(link);
	__u64 now = bpf_ktime_get_coarse_ns();

	if (!link || !in || !in->receives || now > lease || parse(&p) != ROUTABLE || p.ttl <= 1)
		return XDP_PASS;
	blur((struct packet_fields *)&p.channel);
	if (!find_route(&p, &route) || is_for_tc(&p))
		return XDP_PASS;

	bool by_second = route.second == link->port, native = in->native;

	if ((!by_second && route.incoming != link->port) || !choose_fanout(&route, link->port, in, &fanout))
		return XDP_PASS;
	if (!prepare_packet(&p, fanout.mtu, native))
		return XDP_PASS;

	// From here on, tc will not see the packet.
	link->in++;
	link->fast++;
	hear(&p, now);
	if (!accept_path(&p, &route, by_second))
		return XDP_DROP;
	if (is_reported(&route, by_second))
		report_arrival(&p);
	if (!merge(&p, &route, by_second, now))
		return XDP_DROP;
	account(&p, &route, now);
	return broadcast(&p, &route, &fanout, native);
}

const struct fast_port *unused_fast_port __attribute__((unused));
