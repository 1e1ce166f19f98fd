package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/share"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
)

const (
	// A source that nobody names is forgotten after one or two of these in silence.
	flowPeriod = 210 * time.Second

	// Bounds on what data packets can make the engine store.
	maxFlows           = 65536
	maxSourcesPerGroup = 16384
)

// A route forwards one source of a group (RFC 4605 §4.2). It exists while some listener
// names the source, or else while the source sends.
type route struct {
	group  *group
	source *source
	slot   slots.Slot // in the source

	flow      timer.Timer // runs while only its packets keep the route
	heardOn   string      // the link whose share of the table that counts against
	packets   uint64      // when last looked at
	published *snapshot
	named     bool
}

func (r *route) Slot() *slots.Slot { return &r.slot }

// A source has the unicast route that tells where it lies.
type source struct {
	addr   netip.Addr
	path   engine.Path
	routes slots.Set[*route]
}

type location struct {
	place       Place
	link        string // of a source below
	translation string // that makes a local one
}

// locate finds a source below us if a route leads there. The default route does
// not count: on a box that is managed from its LAN, it would claim every source.
func (e *Engine) locate(path engine.Path) location {
	if path.Local {
		return location{place: Local}
	}
	for _, hop := range path.Hops {
		if e.isDownstream(hop.Interface) && !path.Default {
			return location{place: Below, link: hop.Interface}
		}
	}
	return location{place: Above}
}

func (g *group) search(source netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(g.routes, source, func(r *route, a netip.Addr) int { return r.source.addr.Compare(a) })
}

// route returns the route, which is new if there was none.
func (g *group) route(addr netip.Addr) *route {
	at, found := g.search(addr)
	if found {
		return g.routes[at]
	}
	s := g.engine.sources[addr]
	if s == nil {
		s = &source{addr: addr, path: g.engine.kernel.Track(addr)}
		g.engine.sources[addr] = s
	}
	r := &route{group: g, source: s}
	g.routes = slices.Insert(g.routes, at, r)
	s.routes.Add(r)
	g.steerNew(s)
	return r
}

// Data tells of a packet from a source that may have no route.
func (e *Engine) Data(now engine.Instant, name string, c inet.Channel) {
	e.clock.Tick(now)
	if !e.served.Contains(c.Group) || !inet.IsRoutableGroup(c.Group) || !inet.IsRoutableSource(c.Source) {
		return
	}
	if _, upstream := e.config.Upstreams[name]; !upstream && !e.isDownstream(name) {
		return
	}
	g := e.groups.Get(c.Group)
	if g != nil {
		if _, found := g.search(c.Source); found {
			return
		}
	}
	held := e.flowsByLink[name]
	if !share.Admits(maxFlows, e.flows, held) || g != nil && !share.Admits(maxSourcesPerGroup, len(g.routes), held) {
		e.out.Complaints = append(e.out.Complaints, engine.Complaint{Interface: name, From: c.Source, Err: inet.DropLimit})
		return
	}
	g = e.group(c.Group)
	r := g.route(c.Source)
	r.heardOn = name
	r.startFlow()
	if g.steersAnew(r.source) {
		g.markChanged()
	}
	if g.changed {
		return
	}
	// Only this route is new, so the group's others are left alone.
	if !r.update(true) {
		g.routes = slices.DeleteFunc(g.routes, func(other *route) bool { return other == r })
	}
}

// Restore gives back a route of an earlier engine's, once all listeners have been told
// of and flushed. It matters for a source that nobody names.
func (e *Engine) Restore(now engine.Instant, c inet.Channel, memo RouteMemo) {
	e.Data(now, memo.Incoming, c)
}

func (r *route) channel() inet.Channel {
	return inet.Channel{Source: r.source.addr, Group: r.group.addr}
}

func (r *route) countFlow(n int) {
	e := r.group.engine
	e.flows += n
	e.flowsByLink[r.heardOn] += n
	if e.flowsByLink[r.heardOn] == 0 {
		delete(e.flowsByLink, r.heardOn)
	}
}

func (r *route) startFlow() {
	e := r.group.engine
	r.countFlow(1)
	e.clock.Start(&r.flow, flowPeriod, r.checkFlow)
}

func (r *route) stopFlow() {
	if e := r.group.engine; r.flow.Running() {
		r.countFlow(-1)
		e.clock.Stop(&r.flow)
	}
}

func (r *route) checkFlow() {
	e := r.group.engine
	r.countFlow(-1)
	if packets := e.kernel.Traffic(r.channel()).Packets; packets != r.packets {
		r.packets = packets
		r.startFlow()
	} else {
		r.group.markChanged()
	}
}

// update publishes the route, and reports whether it is to stay.
func (r *route) update(served bool) bool {
	g, e := r.group, r.group.engine
	where := e.locate(r.source.path)
	if rule := g.translationOf(r.source.addr); rule != "" {
		where = location{place: Local, translation: rule}
	}
	named := addrset.Contains(g.wanted.Include, r.source.addr)
	forwardedUnnamed := served && (g.wanted.HasExclude || where.place != Above)
	if named || !forwardedUnnamed {
		r.stopFlow()
	} else if r.named {
		r.startFlow() // the stream goes on, for others
	}
	r.named = named
	if !named && !r.flow.Running() {
		r.delete()
		return false
	}
	state := r.state(where)
	state.Origin = r.originOf(&state)
	r.published = g.publish(r.channel(), r.published, state, forwarding.ReportSources)
	return true
}

func (r *route) delete() {
	e, s := r.group.engine, r.source
	e.withdraw(r.channel(), r.published)
	r.group.forgetSteered(s.addr)
	s.routes.Remove(r)
	if s.routes.Len() == 0 {
		delete(e.sources, s.addr)
		e.kernel.Untrack(s.addr)
	}
}

func (r *route) state(where location) RouteState {
	g, e, source := r.group, r.group.engine, r.source.addr
	s := RouteState{Incoming: where.link, Place: where.place, Translation: where.translation}
	s.Listeners, s.Outgoing = g.downstreamLinks(func(l linkRecords) bool { return l.name != where.link && g.gets(l, source) })
	if where.place == Above {
		g.setUpstream(&s, single(source))
		return s
	}
	// Of two proxies on one link, only its forwarder may send its sources up.
	up := g.choose(netip.Prefix{}).incoming
	if up != "" && where.translation == "" && (where.place == Local || e.forwardsOn(where.link)) {
		s.Outgoing = append(s.Outgoing, up)
		slices.Sort(s.Outgoing)
	}
	return s
}

// setUpstream fills in where some of the group's sources come in from above.
func (g *group) setUpstream(s *RouteState, sources netip.Prefix) {
	c := g.choose(sources)
	s.Incoming, s.Second = c.incoming, c.second
	status := forwarding.NoSecondPath
	if c.second != "" {
		s.Phase = g.linkSwitch.machine.Phase()
		status = g.linkSwitch.machine.Protection()
	}
	if policy := livePolicy(g.engine.offer.live, g.addr); policy.Groups.IsValid() {
		s.Protection = forwarding.Protection{Policy: policy.Groups, Status: status}
	}
}
