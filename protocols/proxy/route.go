package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

// Forwarding: RFC 4605 §4.2.

const (
	// A source that nobody names is forgotten after one or two of these in silence.
	flowPeriod = 210 * time.Second

	// Bounds on what data packets can make the engine store.
	maxFlows           = 65536
	maxSourcesPerGroup = 16384
)

// RouteState is a route, for the dataplane and for telemetry. Lists are sorted.
type RouteState struct {
	Way

	Listeners, Outgoing []string
	Since               engine.Instant
	Place               Place
	// Open marks a (*,G) route that holds for every source from above. Their first
	// packets need not wait for a route of their own.
	Open bool
}

// Place is where a source lies.
type Place uint8

// The places.
const (
	Above Place = iota // beyond an upstream link
	Below              // on or beyond a downstream link
	Local              // this machine
)

type route struct {
	group  *group
	origin *origin
	slot   slots.Slot // in the origin

	flow      timer.Timer // runs while only its packets keep the route
	packets   uint64      // when last looked at
	published *RouteState
	named     bool
}

func (r *route) Slot() *slots.Slot { return &r.slot }

// An origin is a source, with the unicast route that tells its place.
type origin struct {
	addr   netip.Addr
	path   engine.Path
	routes slots.Set[*route]
}

// locate finds a source below us if a route leads there. The default route does
// not count: on a box that is managed from its LAN, it would claim every source.
func (e *Engine) locate(o *origin) (Place, string) {
	if o.path.Local {
		return Local, ""
	}
	for _, hop := range o.path.Hops {
		if _, downstream := e.config.Downstreams[hop.Interface]; downstream && !o.path.Default {
			return Below, hop.Interface
		}
	}
	return Above, ""
}

func (g *group) search(source netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(g.routes, source, func(r *route, a netip.Addr) int { return r.origin.addr.Compare(a) })
}

// route returns the route, which is new if there was none.
func (g *group) route(source netip.Addr) *route {
	at, found := g.search(source)
	if !found {
		if g.origins[source] == nil {
			g.origins[source] = &origin{addr: source, path: g.kernel.Track(source)}
		}
		g.routes = slices.Insert(g.routes, at, &route{group: g, origin: g.origins[source]})
		g.routes[at].origin.routes.Add(g.routes[at])
	}
	return g.routes[at]
}

// Data tells of a packet from a source that may have no route.
func (e *Engine) Data(now engine.Instant, name string, c inet.Channel) {
	e.clock.Tick(now)
	if !e.served.Contains(c.Group) || !inet.IsRoutableGroup(c.Group) || !inet.IsRoutableSource(c.Source) {
		return
	}
	_, downstream := e.config.Downstreams[name]
	if _, upstream := e.config.Upstreams[name]; !upstream && !downstream {
		return
	}
	g := e.groups[c.Group]
	if g != nil {
		if _, found := g.search(c.Source); found {
			return
		}
	}
	if e.flows >= maxFlows || g != nil && len(g.routes) >= maxSourcesPerGroup {
		e.out.Complaints = append(e.out.Complaints, engine.Complaint{Interface: name, From: c.Source, Err: inet.DropLimit})
		return
	}
	g = e.group(c.Group)
	r := g.route(c.Source)
	r.startFlow()
	if !g.unsettled && !r.settle(true) {
		g.routes = slices.DeleteFunc(g.routes, func(other *route) bool { return other == r })
	}
}

func (r *route) channel() inet.Channel {
	return inet.Channel{Source: r.origin.addr, Group: r.group.addr}
}

func (r *route) startFlow() {
	r.group.flows++
	r.group.clock.Start(&r.flow, flowPeriod, r.checkFlow)
}

func (r *route) stopFlow() {
	if r.flow.Running() {
		r.group.flows--
		r.group.clock.Stop(&r.flow)
	}
}

func (r *route) checkFlow() {
	r.group.flows--
	if packets := r.group.kernel.Traffic(r.channel()).Packets; packets != r.packets {
		r.packets = packets
		r.startFlow()
	} else {
		r.group.unsettle()
	}
}

// settle publishes the route, and reports whether it is to stay.
func (r *route) settle(served bool) bool {
	g, o := r.group, r.origin
	place, link := g.locate(o)
	named, unasked := addrset.Contains(g.wanted.Include, o.addr), served && (g.wanted.HasExclude || place != Above)
	if named || !unasked {
		r.stopFlow()
	} else if r.named {
		r.startFlow() // the stream goes on, for others
	}
	r.named = named
	if named || r.flow.Running() {
		g.publish(r.channel(), &r.published, r.describe(place, link))
		return true
	}
	g.publish(r.channel(), &r.published, nil)
	o.routes.Remove(r)
	if o.routes.Len() == 0 {
		delete(g.origins, o.addr)
		g.kernel.Untrack(o.addr)
	}
	return false
}

func (r *route) describe(place Place, in string) *RouteState {
	g, source := r.group, r.origin.addr
	s := &RouteState{Way: Way{Incoming: in}, Place: place}
	s.Listeners, s.Outgoing = g.branches(func(l link) bool {
		return l.name != in && l.Wants(source) && (addrset.Contains(l.Include, source) || g.config.Downstreams[l.name].Sources.Admits(source))
	})
	if place == Above {
		s.Way = g.wayIn(g.addr, single(source))
	} else if up := g.wayIn(g.addr, netip.Prefix{}).Incoming; up != "" && (place == Local || g.forwardsOn(in)) {
		// Of two proxies on one link, only its forwarder may send its sources up.
		s.Outgoing = append(s.Outgoing, up)
		slices.Sort(s.Outgoing)
	}
	return s
}

func (s *RouteState) equal(t *RouteState) bool {
	if s == nil || t == nil {
		return s == t
	}
	return s.Way == t.Way && s.Place == t.Place && s.Open == t.Open && s.Since == t.Since && slices.Equal(s.Listeners, t.Listeners) && slices.Equal(s.Outgoing, t.Outgoing)
}

func (e *Engine) publish(c inet.Channel, published **RouteState, next *RouteState) {
	if next != nil {
		next.Since = e.clock.Now()
		if *published != nil {
			next.Since = (*published).Since
		}
		// Routes that come in a burst are mostly alike, and can share one copy.
		if next.equal(e.latest) {
			next = e.latest
		}
		e.latest = next
	}
	if !next.equal(*published) {
		*published = next
		e.out.Routes = append(e.out.Routes, engine.Change[inet.Channel, RouteState]{Key: c, State: next})
	}
}
