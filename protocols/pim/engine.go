// Package pim is Protocol Independent Multicast in sparse mode (RFC 7761), dense mode
// (RFC 3973) and bidirectional (RFC 5015), with make before break, live-live, the sticky
// DR, last-hop router discovery and QoS.
//
// A route is one (S,G) or (*,G) entry. It has a branch on each interface where
// something is known about it: listeners, a Join or a Prune from a neighbour
// (downstream.go, shared.go) or an Assert (assert.go). Routes to one source or RP
// share an origin, which holds the reverse path (rpf.go).
//
// An event edits these and marks the routes that it touched. Each of those then
// settles: it works out where its packets come in (steer.go, handover.go), where
// they go (olist.go), and whom it joins (upstream.go). So an event costs only as
// much as it changes.
//
// A (*,G) route forwards nothing itself. It lends its branches and its way in to
// the sources that turn up in its group (data.go, register.go).
//
// The other two modes (mode.go) are the same routes with branches that nobody asked for.
// dense.go and refresh.go add what floods; bidir.go and forwarder.go what goes both ways.
//
// LHR lists and QoS travel as join attributes, which come in by attribute.go and go out by
// telling.go. lhr.go and census.go keep the lists; reservation.go and failure.go do QoS.
//
// One [Engine] serves one address family.
package pim

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Engine is the state machine. See package engine for how to drive it.
type Engine struct {
	family inet.Family
	kernel engine.Kernel
	rand   *rand.Rand
	clock  timer.Clock
	config Config

	ifaces  map[string]*iface
	groups  table.Table[netip.Addr, []*route] // sorted by source, so (*,G) is first
	origins map[netip.Addr]*origin
	via     map[string]map[netip.Addr]*origin // by each interface of their paths
	tunnel  *iface                            // where Registers come in
	own     map[netip.Addr]bool

	routes, wildcards, flows, asserts int
	handovers                         slots.Set[*handover]

	zones         []*zone // the global one first
	mappings      []Mapping
	mappingsStale bool
	candidacies

	floods          slots.Set[*flood]
	denseLinks      int
	rendezvous      map[netip.Addr]*rendezvous
	rendezvousStale bool

	extended int // routes with an extension
	stored   int // adjacencies and their LHRs
	policy   int // counts changes to the settings for LHRs
	budget   qos.Budget
	notifier

	state        GlobalState
	stateChanged bool

	was, now derived
	draft    RouteState
	latest   *RouteState // the last to be published

	unsettled      []*route
	out            Output
	scratch        scratch
	changedRoutes  []*route
	changedOrigins []*origin
	changedIfaces  []*iface
}

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Entries    []engine.Change[inet.Channel, forwarding.Entry]
	RouteMemos []engine.Change[inet.Channel, RouteMemo]
	Discovery  *forwarding.Discovery // nil if it is the same
	Routes     []engine.Change[inet.Channel, RouteState]
	Sources    []engine.Change[netip.Addr, SourceState]
	Interfaces []engine.Change[string, InterfaceState]
	Complaints []engine.Complaint
	Global     *GlobalState // nil if it is the same
	// Decapsulated holds packets to forward as if they came in by the tunnel.
	Decapsulated []wire.Register

	Extras
}

// Extras is the output of LHR discovery and QoS.
type Extras struct {
	LHRs         []engine.Change[LHRKey, LHRState]
	Usage        []Usage
	Reservations []engine.Change[ReservationKey, ReservationState]
	Faults       []engine.Change[wire.Fault, FaultState]
}

// New returns an engine with no interfaces.
func New(f inet.Family, kernel engine.Kernel, random *rand.Rand) *Engine {
	e := &Engine{
		family:     f,
		kernel:     kernel,
		rand:       random,
		config:     DefaultConfig(f),
		ifaces:     map[string]*iface{},
		groups:     table.New[[]*route](table.GroupKeys()),
		origins:    map[netip.Addr]*origin{},
		via:        map[string]map[netip.Addr]*origin{},
		rendezvous: map[netip.Addr]*rendezvous{},
		budget:     qos.Budget{},
		notifier:   notifier{failed: map[notice]bool{}, heard: map[wire.Fault]*timer.Timer{}},
	}
	e.tunnel = &iface{Engine: e, link: engine.Link{Name: engine.RegisterTunnel}}
	e.zones, e.stateChanged = []*zone{{Engine: e}}, true
	return e
}

// SetConfig changes the settings that all interfaces share. A lowered limit
// refuses new routes and keeps the present ones.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	old := e.config
	if reflect.DeepEqual(old, config) {
		return
	}
	e.config, e.mappingsStale, e.stateChanged = config, true, true
	e.state.Identity = e.chooseIdentity()
	if !reflect.DeepEqual(config.LHR, old.LHR) {
		e.policy++
	}
	if config.RouterID != old.RouterID || config.DROption != old.DROption || config.ExtensionOption != old.ExtensionOption || config.extensions() != old.extensions() ||
		config.StateRefresh != old.StateRefresh || !slices.Equal(config.Dense, old.Dense) {
		for _, i := range e.sortedIfaces() {
			i.sendHello()
			i.reviewExtensions()
			if !slices.Equal(config.Dense, old.Dense) {
				i.rejoin(nil, 0)
			}
		}
	}
	if !config.QoS.Enabled {
		for _, f := range slices.SortedFunc(maps.Keys(e.heard), CompareFaults) {
			e.forgetFault(f)
		}
	}
	e.reviewCandidacies()
	if !slices.Equal(config.Proxied, old.Proxied) {
		e.releaseProxied()
	}
	e.unsettleAll(true)
	e.settle()
}

// releaseProxied empties the routes of groups that have become the proxy's.
func (e *Engine) releaseProxied() {
	for group, routes := range e.groups.Ordered() {
		if !e.config.Proxied.Contains(group) {
			continue
		}
		for _, r := range routes {
			for _, b := range r.branches {
				b.want = engine.Indifferent
				b.iface.setHints(group, nil)
				b.endJoin()
				b.endAssert()
			}
			if r.flow != nil {
				r.endFlow()
			}
		}
	}
}

// Reset forgets the settings and the RPs, once there are no interfaces left.
// It goes on asking the dataplane for the sources of proxied groups.
func (e *Engine) Reset(now engine.Instant, proxied inet.Ranges) {
	for _, z := range e.zones {
		e.clock.Stop(&z.timer)
		for _, l := range z.learnt {
			e.clock.Stop(&l.expiry)
		}
		z.setBSR(weight{})
	}
	e.zones, e.mappingsStale = []*zone{{Engine: e}}, true
	e.SetConfig(now, Config{Proxied: proxied})
	e.settle()
}

// SetAddresses tells of all this machine's addresses, any of which may be an RP's.
func (e *Engine) SetAddresses(now engine.Instant, own map[netip.Addr]bool) {
	e.clock.Tick(now)
	if !maps.Equal(own, e.own) {
		e.own = own
		e.global().Identity = e.chooseIdentity()
		e.reviewCandidacies()
		e.unsettleAll(false)
		e.settle()
	}
}

func (e *Engine) sortedIfaces() []*iface {
	return slices.SortedFunc(maps.Values(e.ifaces), func(a, b *iface) int { return strings.Compare(a.link.Name, b.link.Name) })
}

// SetInterface adds an interface, or tells of a change to its link or settings.
// It reports whether the interface is new, and so knows of no listeners yet.
func (e *Engine) SetInterface(now engine.Instant, link engine.Link, config InterfaceConfig) (added bool) {
	e.clock.Tick(now)
	i := e.ifaces[link.Name]
	added = i == nil
	if added {
		i = &iface{Engine: e, link: engine.Link{Name: link.Name}, neighbors: map[netip.Addr]*neighbor{}, needs: map[netip.Addr]qos.Request{}}
		e.ifaces[link.Name] = i
	}
	i.update(link, config)
	e.settle()
	return added
}

// RemoveInterfaces prunes what was joined through or for some interfaces, and
// says goodbye on them.
func (e *Engine) RemoveInterfaces(now engine.Instant, names ...string) {
	e.clock.Tick(now)
	var leaving []*iface
	for _, name := range names {
		if i := e.ifaces[name]; i != nil {
			leaving = append(leaving, i)
			i.withdraw()
		}
	}
	e.settle()
	for _, i := range leaving {
		i.sendJoinPrunes()
		i.sendGoodbye(i.link.Addr)
		i.stop()
	}
}

// SetInterests tells what listeners want.
func (e *Engine) SetInterests(now engine.Instant, interests []engine.Interest) {
	e.clock.Tick(now)
	e.noteInterests(interests)
	e.settle()
}

func (e *Engine) noteInterests(interests []engine.Interest) {
	for _, in := range interests {
		if i := e.ifaces[in.Interface]; i != nil && !e.config.Proxied.Contains(in.Channel.Group) {
			if in.Channel.IsAnySource() {
				i.setHints(in.Channel.Group, in.Hints)
			}
			b := e.route(in.Channel).branch(i)
			b.want = in.Want
			b.route.unsettle()
		}
	}
}

// SetPath tells of a new unicast route to an address that the engine tracks.
func (e *Engine) SetPath(now engine.Instant, addr netip.Addr, path engine.Path) {
	e.clock.Tick(now)
	if o := e.origins[addr]; o != nil {
		o.setPath(path)
		e.settle()
	}
}

// Receive handles a PIM packet.
func (e *Engine) Receive(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.speaks() && !i.link.Owns(d.Src) {
		i.receive(d)
		e.settle()
	}
}

// Deadline returns when [Engine.Advance] next has work to do.
func (e *Engine) Deadline() engine.Instant { return e.clock.Deadline() }

// Advance runs the timers that are due.
func (e *Engine) Advance(now engine.Instant) {
	e.clock.Advance(now)
	e.settle()
}

// Flush hands over the output gathered so far.
func (e *Engine) Flush() Output {
	e.out.Routes = slices.Grow(e.out.Routes, len(e.changedRoutes))
	for _, r := range e.changedRoutes {
		r.publish()
	}
	for _, o := range e.changedOrigins {
		o.publish()
	}
	for _, i := range e.changedIfaces {
		i.sendJoinPrunes()
		i.publish()
	}
	for _, r := range e.changedRoutes {
		if x := r.extension; x != nil { // the Joins have told of these
			x.added, x.removed = nil, nil
		}
	}
	e.sendNotices()
	if e.stateChanged {
		e.out.Discovery, e.stateChanged = new(e.discovery()), false
		e.out.Global = new(e.state)
	}
	out := e.out
	e.out = Output{Routes: slots.Reuse(out.Routes), Entries: slots.Reuse(out.Entries), RouteMemos: slots.Reuse(out.RouteMemos)}
	e.changedRoutes, e.changedOrigins, e.changedIfaces = slots.Reuse(e.changedRoutes), nil, nil
	return out
}
