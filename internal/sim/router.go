package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/router/install"
	"github.com/coppice-net/coppice/internal/shared/timer"
	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// A Router is a real control plane over a model of the dataplane.
type Router struct {
	node

	// Config takes effect at [Router.Start].
	Config control.Config

	// Loopbacks are addresses on no link. The first is its own, and others may be shared.
	Loopbacks []netip.Addr

	// Dataplane is replaced at each start.
	Dataplane *Dataplane
	tracer    *control.Tracer // likewise

	// The published state.
	MSDP         Speaker
	Global       *pim.GlobalState
	Routes       map[inet.Channel]*pim.RouteState
	ProxyRoutes  map[inet.Channel]*proxy.RouteState
	Sources      map[netip.Addr]*pim.SourceState
	Routing      map[string]*pim.InterfaceState
	Groups       map[engine.GroupKey]*membership.GroupState
	Listening    map[string]*membership.InterfaceState
	Requested    map[engine.GroupKey]*engine.Records
	LHRs         map[pim.LHRKey]*pim.LHRState
	Reservations map[pim.ReservationKey]*pim.ReservationState
	Stops        map[string]*forwarding.Stops
	OpenUsage    map[pim.LHRKey]bool // records that have begun and not ended

	plane    *control.Plane // nil while it is stopped
	recorder *control.Recorder
	journal  map[string][]byte
	orphaned bool // its dataplane runs on without it
	timer    timer.Timer
	tracked  map[netip.Addr]bool
	noRoutes bool
	detector detector
	virtual  []netip.Addr

	presumedUp  bool // by unicast routing, although it is off
	unicastOnly bool // the machine runs, with neither daemon nor dataplane
}

// Router adds a router that is not running yet.
func (n *Network) Router(name string) *Router {
	r := &Router{node: n.newNode(name), Config: control.Config{
		Routing: true, PIM: pim.DefaultConfig(n.Family), SSM: membership.SSM{Ranges: inet.SSMRanges(n.Family)},
		Membership: map[string]membership.Config{}, PIMInterfaces: map[string]pim.InterfaceConfig{},
		Hosts: map[string]host.Config{}, Upstreams: map[string]proxy.Upstream{}, AlwaysForward: map[string]bool{},
		BFD: map[string]bfd.Timers{}, Tracking: map[string][]control.Track{},
	}}
	r.Loopbacks = []netip.Addr{n.Loopback(r.number)}
	r.detector.router = r
	r.forget()
	n.routers = append(n.routers, r)
	return r
}

// Enable turns on PIM on every link, and membership on those with hosts.
func (r *Router) Enable() {
	for _, p := range r.ports {
		r.Config.PIMInterfaces[p.link.Name] = pim.DefaultInterfaceConfig()
		if slices.ContainsFunc(p.link.ports, (*port).belongsToHost) {
			r.Config.Membership[p.link.Name] = membership.DefaultConfig()
		}
	}
}

// Proxy makes the router a proxy with no PIM, and turns on membership at the routers above it.
func (r *Router) Proxy(upstreams ...string) {
	r.Config.Routing = false
	clear(r.Config.PIMInterfaces)
	for _, p := range r.ports {
		r.Config.Membership[p.link.Name] = membership.DefaultConfig()
	}
	for _, name := range upstreams {
		delete(r.Config.Membership, name)
		r.Config.Hosts[name] = host.DefaultConfig()
		r.Config.Upstreams[name] = proxy.Upstream{}
		for _, p := range r.port(name).link.ports {
			if above, ok := p.owner.(*Router); ok && above.Config.Routing {
				above.Config.Membership[name] = membership.DefaultConfig()
			}
		}
	}
}

// Running reports whether the router's daemon runs.
func (r *Router) Running() bool { return r.plane != nil }

// Addr returns the source of the router's control packets on a link.
func (r *Router) Addr(link string) netip.Addr { return r.port(link).controlAddr }

// Loopback returns an address for a router or an anycast set, on no link.
func (n *Network) Loopback(number int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprint([]string{"192.0.2.", "2001:db8::"}[n.Family], number))
}

// Start boots the router, or else applies a changed configuration.
func (r *Router) Start() {
	clear(r.distanceCache)
	var memo *control.Memo
	if r.orphaned {
		r.orphaned = false
		memo = control.NewMemo()
		for key, value := range r.journal {
			if err := memo.Read(r.Family, key, value); err != nil {
				panic(err)
			}
		}
	}
	if r.plane == nil {
		r.presumedUp, r.unicastOnly = false, false
		r.detector.stop(memo != nil)
		r.forget()
		r.plane = control.New(r.Family, kernel{r}, rand.New(rand.NewPCG(r.rand.Uint64(), 0)))
		r.tracer = control.NewTracer(r.plane, r.readLink)
		r.plane.ShareRoom(&forwarding.Room{})
		r.plane.SetMachine(r.Now(), r.machine())
		for _, p := range r.ports {
			r.plane.SetLink(r.Now(), p.engineLink())
		}
	}
	r.plane.SetAddresses(r.Now(), r.ownAddresses())
	config := r.Config
	config.Membership = maps.Clone(config.Membership)
	config.PIMInterfaces = maps.Clone(config.PIMInterfaces)
	config.Hosts = maps.Clone(config.Hosts)
	config.Upstreams = maps.Clone(config.Upstreams)
	config.AlwaysForward = maps.Clone(config.AlwaysForward)
	config.BFD = maps.Clone(config.BFD)
	config.Tracking = maps.Clone(config.Tracking)
	r.Dataplane.translator.rules = config.PIM.Translations.All()
	r.plane.Configure(r.Now(), config)
	if memo != nil {
		r.plane.Restore(r.Now(), memo)
	}
	r.reroute()
	if memo != nil { // the old dataplane forwards until the new one is whole
		r.finishSweeps()
	}
}

// Stop withdraws from the protocols and stops.
func (r *Router) Stop() {
	r.plane.Configure(r.Now(), control.Config{})
	r.flush()
	r.finishSweeps()
	r.Crash()
}

// finishSweeps takes turns until the control plane is not busy, in no time.
func (r *Router) finishSweeps() {
	for r.plane.Busy() {
		r.turn()
	}
}

func (r *Router) turn() {
	r.plane.Advance(r.Now())
	r.flush()
}

// Crash stops the whole machine, which sends nothing more.
func (r *Router) Crash() {
	r.Kill()
	r.orphaned = false
	r.detector.stop(false)
	r.forget()
	r.reroute()
}

// Kill stops the daemon alone. The next [Router.Start] goes on from its journal.
func (r *Router) Kill() {
	r.closeSockets()
	r.plane = nil
	r.orphaned = true
	r.clock.Stop(&r.timer)
}

// SetRouted gives the router its unicast routes, or takes them all away.
func (r *Router) SetRouted(routed bool) {
	r.noRoutes = !routed
	r.reroute()
}

// Idle reports whether the router holds nothing about any group or source.
func (r *Router) Idle() bool {
	tracked := maps.Clone(r.tracked)
	for _, m := range r.Global.Mappings {
		if m.Bidir || r.Config.PIM.SkipUnreachableRPs { // it is followed ahead of need
			delete(tracked, m.RP)
		}
	}
	for _, rp := range r.Config.PIM.StaticRPs {
		for _, peer := range rp.Anycast {
			delete(tracked, peer)
		}
	}
	return len(r.Dataplane.Entries)+len(r.Routes)+len(r.ProxyRoutes)+len(r.Sources)+len(r.Groups)+len(r.Requested)+len(tracked)+len(r.LHRs)+len(r.Reservations) == 0 && len(r.OpenUsage) == 0
}

func (r *Router) forget() {
	r.MSDP = newSpeaker()
	r.journal = map[string][]byte{}
	r.recorder = control.NewRecorder(func(key, value []byte) {
		r.journal[string(key)] = slices.Clone(value)
		if value == nil {
			delete(r.journal, string(key))
		}
	})
	r.Routes = map[inet.Channel]*pim.RouteState{}
	r.Sources = map[netip.Addr]*pim.SourceState{}
	r.Routing = map[string]*pim.InterfaceState{}
	r.Listening = map[string]*membership.InterfaceState{}
	r.Groups = map[engine.GroupKey]*membership.GroupState{}
	r.Requested = map[engine.GroupKey]*engine.Records{}
	r.ProxyRoutes = map[inet.Channel]*proxy.RouteState{}
	r.tracked = map[netip.Addr]bool{}
	window := func() time.Duration { return r.Config.PIM.MergeWindow }
	r.Dataplane = newDataplane(r.Family, r.Now, window, func(out string, packet dataPacket) { r.port(out).sendData(packet) })
	r.LHRs = map[pim.LHRKey]*pim.LHRState{}
	r.Reservations = map[pim.ReservationKey]*pim.ReservationState{}
	r.Stops = map[string]*forwarding.Stops{}
	r.OpenUsage = map[pim.LHRKey]bool{}
}

func (r *Router) addrs() []netip.Addr {
	addrs := slices.Clone(r.Loopbacks)
	for _, p := range r.ports {
		if p.fault != NoAddress {
			addrs = append(addrs, p.addr)
		}
	}
	return addrs
}

func (r *Router) port(link string) *port {
	for _, p := range r.ports {
		if p.link.Name == link {
			return p
		}
	}
	return nil
}

type kernel struct{ *Router }

func (k kernel) Track(addr netip.Addr) engine.Path {
	k.tracked[addr] = true
	return k.path(addr)
}

func (k kernel) Untrack(addr netip.Addr) { delete(k.tracked, addr) }

func (k kernel) Traffic(c inet.Channel) inet.Traffic { return k.Dataplane.Traffic(c) }

func (k kernel) MergeLoad(c inet.Channel) engine.MergeLoad { return k.Dataplane.MergeLoad(c) }

func (k kernel) Heard(name string, _ inet.Family) uint64 { return k.Dataplane.heard[name] }

func (r *Router) flush() {
	out := r.plane.Flush(r.Now())
	if err := install.Output(r.Dataplane, r.Family, &out); err != nil {
		panic(err)
	}
	r.recorder.Write(&out)
	for _, loan := range out.Loans {
		r.plane.Lend(loan)
	}
	for _, c := range out.Routes { // the two engines share one table
		delete(r.ProxyRoutes, c.Key)
	}
	for _, c := range out.ProxyRoutes {
		delete(r.Routes, c.Key)
	}
	record(r.Routes, out.Routes)
	record(r.ProxyRoutes, out.ProxyRoutes)
	record(r.Sources, out.Sources)
	record(r.Routing, out.Routing)
	record(r.Groups, out.Groups)
	record(r.Listening, out.Listening)
	record(r.Requested, out.Requested)
	record(r.Stops, out.Stops)
	record(r.LHRs, out.LHRs)
	record(r.Reservations, out.Reservations)
	for _, u := range out.Usage {
		r.OpenUsage[u.LHRKey] = true
		if u.Ended {
			delete(r.OpenUsage, u.LHRKey)
		}
	}
	r.Global = cmp.Or(out.Global, r.Global)
	if r.Watch != nil {
		r.Watch()
	}
	for _, p := range out.Packets {
		if p.Interface == "" {
			r.route(p.Datagram)
		} else {
			r.port(p.Interface).sendControl(p.Datagram)
		}
	}
	r.detector.setLinks(out.BFD)
	r.servePeers(&out.MSDP)
	for _, m := range out.Decapsulated {
		r.Dataplane.forward(engine.RegisterTunnel, parseData(m.Packet))
	}
	if len(out.Decapsulated) > 0 {
		r.forwardTranslated()
	}
	r.clock.StartAt(&r.timer, max(r.Now(), r.plane.Deadline()), r.turn)
}

func record[K comparable, S any](table map[K]*S, changes []engine.Change[K, S]) {
	for _, c := range changes {
		table[c.Key] = c.State
		if c.State == nil {
			delete(table, c.Key)
		}
	}
}

func (r *Router) control(p *port, d inet.Datagram) {
	if d.Protocol == inet.UDP && !autorpwire.Carries(d) {
		r.detector.receive(p.link.Name, d)
	} else if r.plane != nil {
		r.plane.Receive(r.Now(), p.link.Name, d)
		r.flush()
	}
}

func (r *Router) data(p *port, packet dataPacket) {
	if p.fault == Blind {
		return
	}
	if !r.Dataplane.translator.translate(p.link.Name, packet) {
		r.forward(p.link.Name, packet)
	}
	r.forwardTranslated()
}

func (r *Router) forward(in string, packet dataPacket) {
	r.Dataplane.receive(in, packet, func() {
		if r.plane != nil {
			r.plane.Data(r.Now(), in, packet.channel)
			r.plane.Encapsulate(r.Now(), in, packet.marshal())
			r.flush()
		}
	})
	if r.plane != nil && r.Dataplane.looped {
		r.plane.Loop(r.Now(), packet.channel)
		r.flush()
	}
	reports := r.Dataplane.standbyReports
	r.Dataplane.standbyReports = nil
	if r.plane != nil && len(reports) > 0 {
		for _, s := range reports {
			r.plane.Standby(r.Now(), s.link, s.channel, s.event)
		}
		r.flush()
	}
}

func (p *port) belongsToHost() bool {
	_, isHost := p.owner.(*Host)
	return isHost
}
