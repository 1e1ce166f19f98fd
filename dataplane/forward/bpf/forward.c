// Multicast replication on tc.
//
// A packet that has a route is edited in place, cloned to each outgoing port,
// and put back as it was. It then goes on to other tc programs and to local
// sockets, like every other packet. The only ones dropped are the kernel's own
// membership reports, where the daemon reports in its place, some of BFD's, the
// daemon's copies that are over a reservation's limit, the clones of translate.h, and
// what a boundary stops.
//
// A chain of calls has 512 octets of stack. So what needs much of it, and merges nothing, is
// not inlined. That also spares the verifier of Linux 6.1, which tells paths apart by what is
// left on the stack.

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "admit.h"
#include "ask.h"
#include "bfd.h"
#include "counters.h"
#include "health.h"
#include "loop.h"
#include "note.h"
#include "register.h"
#include "replicate.h"
#include "route.h"
#include "signal.h"
#include "skb.h"
#include "standby.h"
#include "translate.h"
#include "treat.h"

#define PASS TC_ACT_UNSPEC
#define PASS_LAST TC_ACT_OK // to no further program
#define DROP TC_ACT_SHOT // TCX would take TC_ACT_STOLEN for a pass

// discover tells whether to report a source in a group with no route, since it may
// need registering. To mute one that does not, the daemon uses up its budget.
static __always_inline bool discover(const struct packet *p)
{
	enum discovery wanted = discoveries[p->channel.instance % MAX_INSTANCES][family(p)];

	if (wanted == NO_SOURCES || (wanted == OUTSIDE_SSM && is_ssm(p)))
		return false;
	return may_signal(p, DISCOVERY, 256, 100 * MILLISECOND);
}

// claims_our_address holds for a packet that IPv4 takes for a martian. A channel with a route
// is spared the lookup: if its source is ours, the route accepts nothing from a link.
static __always_inline bool claims_our_address(const struct packet *p)
{
	struct own_address key = { p->channel.instance };

	__builtin_memcpy(key.address, &p->channel.source[12], sizeof(key.address));
	return !p->outbound && !p->ipv6 && lookup_spilling(own_addresses, &key);
}

// handle_miss reports a new source. Each group with listeners has its own budget on each
// interface, so that a busy one cannot hide another. It returns true with a (*,G) route
// that forwards the packet.
static __noinline bool handle_miss(const struct packet *p, struct route *route)
{
	if (claims_our_address(p)) {
		count_many(MARTIAN_SOURCE, p->segments);
		return false;
	}

	struct channel group = any_source(p);
	const struct route *listened = lookup_spilling(routes, &group);

	if (listened) {
		*route = *listened;
		if (route->flags & FORWARD_SOURCES)
			return true;
	}
	bool report = listened ? may_signal(p, NEW_FLOW, 256, 100 * MILLISECOND) : discover(p);

	if (listened && route->flags & FORWARD_AND_REPORT && !p->outbound && is_port(route->incoming, p->ifindex)) {
		if (report)
			report_arrival(p);
		return true;
	}
	if (report)
		punt(SIGNALS, p, NEW_FLOW);
	else
		count_many(listened ? SIGNAL_LOST : NO_ROUTE, p->segments);
	return false;
}

// wrong_interface reports a packet on an outgoing port: another router forwards there too.
static __noinline void wrong_interface(const struct packet *p, const struct route *route)
{
	__u32 arrival = route->flags & FORWARD_SOURCES ? FROM_NOWHERE : arrival_in(p, route->fanout, route->copies);
	bool outgoing = arrival != FROM_NOWHERE;

	if (outgoing && route->flags & STANDBY && see_copy(route->counter, arrival, hash_start(p, 0), p->segments))
		return;
	count_many(RPF_FAILED, p->segments);
	count_drop(route->counter, FROM_NOWHERE, DROP_WRONG_INTERFACE, p->segments);
	if (outgoing && may_signal(p, WRONG_INTERFACE, 1, 250 * MILLISECOND))
		emit(SIGNALS, p, WRONG_INTERFACE, 0, 0);
}

// stop_loop reports whether a packet of a bidirectional group has come round again.
// A change of the route's incoming ports makes all packets new.
static __noinline bool stop_loop(const struct packet *p, const struct route *route)
{
	const __u64 *source = (const __u64 *)p->channel.source;
	__u64 seed = mix(mix(mix(route->counter, (__u64)route->accepted << 32 | route->incoming), source[0]), source[1]);

	if (!has_looped(hash_start(p, seed), p->ifindex, p->ttl))
		return false;
	count_many(LOOPED, p->segments);
	count_drop(route->counter, FROM_NOWHERE, DROP_LOOPED, p->segments);
	if (may_signal(p, LOOP, 1, 250 * MILLISECOND))
		emit(SIGNALS, p, LOOP, 0, 0);
	return true;
}

// deliver sends a packet that its route has accepted.
static __always_inline void deliver(const struct packet *p, const struct route *route, __u64 now)
{
	account(p, route, now);
	if (has_fast_path)
		count_by_tc(route->counter, p->segments);
	if (route->flags & TRANSLATED)
		translate(p, p->channel.instance, route);
	if (route->copies == !!(route->flags & TRANSLATED))
		return;
	trim(p);
	if (p->ttl <= 1) {
		count_many(TTL_EXPIRED, p->segments);
		count_drop(route->counter, FROM_NOWHERE, DROP_TTL_EXPIRED, p->segments);
	} else if (p->network) {
		replicate(p, route);
	} else if (clone_with_note(p->frame, p->ifindex, 0, p->outbound ? FROM_SENDER : FROM_LINK) < 0) {
		// The link has no Ethernet header. One can be added but not taken off again, so a
		// clone goes to bare_egress for that. A positive result is only our own drop there.
		count_failure(p, route->counter, FROM_NOWHERE);
	}
}

// deliver_leg sends a packet of a redundant stream by the first leg's route, if it is to go on.
// It overwrites the route.
static __always_inline void deliver_leg(struct packet *p, struct route *route, __u64 now)
{
	enum verdict verdict = admit_leg(p, route);
	struct disguise *disguise = NULL;
	__u32 gate = route->gate;

	if (!goes_on(verdict))
		return;
	if (route->flags & SPARE_LEG)
		disguise = put_on_disguise(p, gate);
	if (route->flags & FIRST_LEG || (disguise && find_route(p, route)))
		deliver(p, route, now);
	if (verdict == IN_TURN)
		end_turn(gate);
	if (disguise)
		swap_guise(p->frame, disguise);
}

// forward takes a packet that parse has given a verdict.
static __always_inline void forward(struct packet *p, enum header_verdict header)
{
	struct route route;
	__u64 now = bpf_ktime_get_coarse_ns();

	if (header == MALFORMED || header == MARTIAN)
		count(header == MARTIAN ? MARTIAN_SOURCE : BAD_HEADER);
	if (header != ROUTABLE || now > lease)
		return;
	if (!p->outbound)
		hear(p, now);
	if (!find_route(p, &route) && !handle_miss(p, &route))
		return;
	bool by_second = is_port(route.second, p->ifindex);
	if (!by_second && !is_port(route.incoming, p->ifindex) && !(p->outbound && route.incoming == FROM_LOCAL) &&
	    !(p->translated && route.flags & FORWARD_SOURCES) &&
	    !(route.accepts && arrival_in(p, route.accepted, route.accepts) != FROM_NOWHERE)) {
		if (!p->outbound)
			wrong_interface(p, &route);
		return;
	}
	if (!accept_path(p, &route, by_second))
		return;
	if (route.flags & FORWARD_SOURCES && stop_loop(p, &route))
		return;
	if (is_reported(&route, by_second))
		report_arrival(p);

	enum verdict verdict = needs_admitting(&route) ? admit(p, &route, by_second) : FIRST;

	if (!goes_on(verdict))
		return;
	if (route.flags & REGISTER)
		punt(STREAMS, p, TO_REGISTER);
	if (leave_cutting_to_daemon(p, verdict, now))
		return;
	if (!(route.flags & FIRST_LEG))
		deliver(p, &route, now);
	if (verdict == IN_TURN)
		end_turn(route.gate);
	if (route.flags & (FIRST_LEG | SPARE_LEG))
		deliver_leg(p, &route, now);
}

// is_stopped tells whether a packet may not cross its own interface, and counts it if so.
static __always_inline bool is_stopped(const struct packet *p, enum way way)
{
	return has_boundaries && stop_at_boundary(p->ifindex, p->ipv6, &p->channel, way, p->segments);
}

// overhear takes a packet that may not come in. It may be another router's copy on a link
// that we serve, of which Asserts and standbys must still know.
static __always_inline void overhear(const struct packet *p)
{
	struct route route;

	hear(p, bpf_ktime_get_coarse_ns());
	if (find_route(p, &route) && !is_port(route.incoming, p->ifindex) && !is_port(route.second, p->ifindex))
		wrong_interface(p, &route);
}

// watch lets a merge learn what the earlier daemon's programs let through.
static __always_inline void watch(struct packet *p)
{
	struct route route;

	if (!find_route(p, &route))
		return;
	bool by_second = is_port(route.second, p->ifindex);
	if (by_second ? !(route.flags & ACCEPT) : !is_port(route.incoming, p->ifindex))
		return;

	enum verdict verdict = needs_admitting(&route) ? admit(p, &route, by_second) : FIRST;

	if (goes_on(verdict) && route.flags & (FIRST_LEG | SPARE_LEG))
		verdict = admit_leg(p, &route);
	if (verdict == IN_TURN)
		end_turn(route.gate);
}

// done is for a packet that an earlier daemon's programs must not handle again.
static __always_inline int done(enum role now)
{
	return now == SETTLED ? PASS : PASS_LAST;
}

static __always_inline int ingress(struct __sk_buff *skb, __u32 network, bool framed)
{
	struct packet p = { .frame = skb, .ifindex = skb->ifindex, .network = network };
	enum role now = acting;

	if (now != WATCHING && take_note(skb, FOR_LISTENERS))
		return done(now);
	if (skb->pkt_type == PACKET_OTHERHOST || skb->pkt_type == PACKET_LOOPBACK)
		return PASS;
	count_link(skb, framed, false);

	int header = parse(&p);

	if (header == NOT_MULTICAST) {
		if (has_boundaries && now != WATCHING)
			confine_register(skb, network);
		return bfd_ingress(&p);
	}
	if (now == WATCHING) {
		if (header == ROUTABLE)
			watch(&p);
		return PASS;
	}
	if (header == ROUTABLE && is_stopped(&p, WAY_IN)) {
		overhear(&p);
		return DROP;
	}
	if (header == ROUTABLE && translates_links && translate(&p, skb->ifindex, NULL))
		return done(now);
	forward(&p, header);
	return done(now);
}

// hold_report keeps a report off the link only if a live daemon is sure to get it.
static __noinline bool hold_report(const struct packet *p)
{
	struct host_key key = { p->ifindex, p->ipv6 };
	bool held = bpf_map_lookup_elem(&hosts, &key) && is_v3_report(p) && bpf_ktime_get_coarse_ns() <= heartbeat;

	return punt(SIGNALS, p, held ? HELD_REPORT : LOCAL_REPORT) && held;
}

// The slow path puts a port's number here before it sends a copy there. Interfaces whose
// indexes are MAX_PORTS apart share a place.
MAP(slow_ports, BPF_MAP_TYPE_ARRAY, __u32, __u32, MAX_PORTS, 0);

// pass_slow_copy treats and counts a copy that the daemon sends, and reports whether it may go.
static __noinline bool pass_slow_copy(const struct packet *p)
{
	__u32 place = p->ifindex % MAX_PORTS;
	const __u32 *found = bpf_map_lookup_elem(&slow_ports, &place);
	__u32 number = found && is_port(*found, p->ifindex) ? *found : FROM_NOWHERE;
	struct channel group = any_source(p);
	const struct route *route = lookup_spilling(routes, &p->channel) ?: lookup_spilling(routes, &group);
	bool passes = treat_slow(p, number);

	if (route && passes)
		count_port(route->counter, OUTGOING | number, 1, p->length);
	else if (route)
		count_drop(route->counter, number, DROP_POLICED, 1);
	return passes;
}

static __always_inline bool is_own_socket(__u64 cookie)
{
	return cookie == own_sockets[0] || cookie == own_sockets[1] || cookie == own_sockets[2];
}

#define TO_FORWARD (TC_ACT_VALUE_MAX + 1) // no verdict yet

// examine_outbound serves this machine's own senders and listeners. A tunnel is a sender too, whatever
// socket its packets belong to. Our copies come by as well, with an ingress or with a stamp.
static __always_inline int examine_outbound(struct packet *p, int *header, enum role now)
{
	struct __sk_buff *skb = p->frame;

	count_link(skb, p->network, true);
	if (has_boundaries && now != WATCHING && stop_register(skb, p->network, WAY_OUT))
		return DROP;
	if (skb->ingress_ifindex)
		return PASS;
	p->outbound = true;
	*header = parse(p);

	bool from_daemon = is_own_socket(bpf_get_socket_cookie(skb)) && !(*header == ROUTABLE && is_wrapped(p));

	if (*header == NOT_MULTICAST) {
		if (from_daemon)
			stamp(p);
		int verdict = bfd_egress(p, from_daemon);

		return from_daemon && verdict != DROP ? done(now) : verdict;
	}
	if (from_daemon && *header == ROUTABLE && is_stopped(p, WAY_OUT))
		return DROP;
	if (from_daemon)
		return stamp(p) && *header == ROUTABLE && !pass_slow_copy(p) ? DROP : done(now);
	if (now == WATCHING)
		return PASS;
	if (is_membership(p))
		return hold_report(p) ? DROP : done(now);
	return stamp(p) ? TO_FORWARD : done(now);
}

// egress forwards what this machine sends, and what it translates.
static __always_inline int egress(struct __sk_buff *skb, __u32 network, enum role now)
{
	struct packet p = { .frame = skb, .ifindex = skb->ifindex, .network = network };
	volatile __s8 verdict = DROP; // in a register, each value would be a path for the verifier
	int header;

	if (has_note(skb, TO_TRANSLATE)) {
		const struct errand *errand = take_errand(skb);

		if (!errand) // it is for the earlier daemon's programs, if they are still there
			return now == SETTLED ? DROP : PASS;
		header = become_inner(&p, errand);
	} else {
		int early_verdict = examine_outbound(&p, &header, now);

		if (early_verdict != TO_FORWARD)
			return early_verdict;
		verdict = header == ROUTABLE && is_stopped(&p, WAY_OUT) ? DROP : done(now);
	}
	blur((struct packet_fields *)&p.channel);
	forward(&p, header);
	return verdict;
}

SEC("tc") int ethernet_ingress(struct __sk_buff *skb)
{
	return ingress(skb, ETH_HLEN, true);
}

SEC("tc") int ethernet_egress(struct __sk_buff *skb)
{
	return egress(skb, ETH_HLEN, acting);
}

SEC("tc") int bare_ingress(struct __sk_buff *skb)
{
	return ingress(skb, bare_network(skb), false);
}

SEC("tc") int bare_egress(struct __sk_buff *skb)
{
	enum role now = acting;
	bool outbound = now != WATCHING && take_note(skb, FROM_SENDER);

	if (now == WATCHING || (!outbound && !take_note(skb, FROM_LINK)))
		return egress(skb, 0, now);

	struct packet p = { .frame = skb, .ifindex = skb->ifindex, .network = ETH_HLEN, .outbound = outbound };
	struct route route;

	if (bpf_skb_change_head(skb, ETH_HLEN, 0))
		count(SEND_FAILED);
	else if (parse(&p) == ROUTABLE && (find_route(&p, &route) || handle_miss(&p, &route)))
		replicate(&p, &route);
	return DROP;
}
