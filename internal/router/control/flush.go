package control

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// Output is what the events since the last [Plane.Flush] call for.
type Output struct {
	Packets                   []engine.Packet
	Complaints, PIMComplaints []engine.Complaint // the first of all else

	Groups    []engine.Change[engine.GroupKey, membership.GroupState]
	Listening []engine.Change[string, membership.InterfaceState]
	Requested []engine.Change[engine.GroupKey, engine.Records]
	Hosting   []engine.Change[string, host.InterfaceState]
	Routes    []engine.Change[inet.Channel, pim.RouteState] // the proxy's too
	Sources   []engine.Change[netip.Addr, pim.SourceState]
	Routing   []engine.Change[string, pim.InterfaceState]
	Global    *pim.GlobalState // nil if it is the same

	Decapsulated []wire.Register
	pim.Extras
}

// Flush passes the listeners' wishes to PIM and the proxy, and the proxy's to the
// host. It hands over the output of them all.
func (p *Plane) Flush(now engine.Instant) Output {
	m := p.membership.Flush()
	for _, c := range m.Groups { // first, so that a request is judged before its stream flows
		p.pim.SetNeeds(now, c.Key, c.State.Records().QoS)
	}
	if p.memo != nil && p.config.Routing {
		p.pim.Restore(now, *p.memo, m.Interests)
	} else {
		p.pim.SetInterests(now, m.Interests)
	}
	r := p.pim.Flush()
	out := Output{
		Packets: append(r.Packets, m.Packets...), Complaints: m.Complaints, PIMComplaints: r.Complaints,
		Groups: m.Groups, Listening: m.Interfaces,
		Routes: r.Routes, Sources: r.Sources, Routing: r.Interfaces, Global: r.Global, Decapsulated: r.Decapsulated, Extras: r.Extras,
	}
	for _, c := range m.Interfaces {
		if s := c.State; s != nil {
			p.proxy.SetStatus(now, c.Key, proxy.Status{Up: s.Addr.IsValid(), Querier: s.Addr.IsValid() && s.Querier == s.Addr})
		} else if _, hosted := p.config.Hosts[c.Key]; !hosted {
			p.proxy.SetStatus(now, c.Key, proxy.Status{})
		}
	}
	if p.memo != nil { // the proxy must know all its links before it picks one
		p.flushHost(now, &out)
	}
	for _, c := range m.Groups {
		p.proxy.SetListeners(now, c.Key.Interface, c.Key.Group, c.State.Records())
	}
	// What the host learns of its links goes back to the proxy, which may then ask for more.
	for again := true; again; {
		p.flushProxy(now)
		again = p.flushHost(now, &out)
	}
	if p.memo != nil {
		p.restoreSources(now)
		p.memo = nil
	}
	if len(p.proxyRoutes) > 0 {
		out.Routes, p.proxyRoutes = p.withProxyRoutes(out.Routes), nil
	}
	out.Complaints, p.complaints = append(out.Complaints, p.complaints...), nil
	return out
}

func (p *Plane) flushProxy(now engine.Instant) {
	out := p.proxy.Flush()
	for _, r := range out.Requests {
		p.host.Listen(now, host.Proxy, r.Interface, r.Group, r.Records)
	}
	p.proxyRoutes, p.complaints = append(p.proxyRoutes, out.Routes...), append(p.complaints, out.Complaints...)
}

// flushHost reports whether it had news of an interface.
func (p *Plane) flushHost(now engine.Instant, out *Output) bool {
	h := p.host.Flush()
	out.Packets, out.Complaints = append(out.Packets, h.Packets...), append(out.Complaints, h.Complaints...)
	out.Requested, out.Hosting = append(out.Requested, h.Groups...), append(out.Hosting, h.Interfaces...)
	for _, c := range h.Interfaces {
		if s := c.State; s != nil {
			p.proxy.SetStatus(now, c.Key, proxy.Status{Up: s.Addr.IsValid(), Querier: !s.Silent})
		} else if _, listened := p.config.Membership[c.Key]; !listened {
			p.proxy.SetStatus(now, c.Key, proxy.Status{})
		}
	}
	return len(h.Interfaces) > 0
}

// withProxyRoutes makes one table of two. When a group passes from one engine to
// the other, the old owner's deletion must come first.
func (p *Plane) withProxyRoutes(pims []engine.Change[inet.Channel, pim.RouteState]) []engine.Change[inet.Channel, pim.RouteState] {
	var released, kept []engine.Change[inet.Channel, pim.RouteState]
	var last *proxy.RouteState
	var converted *pim.RouteState
	for _, c := range p.proxyRoutes {
		if c.State != last {
			last, converted = c.State, p.asRoute(c.State)
		}
		if change := (engine.Change[inet.Channel, pim.RouteState]{Key: c.Key, State: converted}); p.config.PIM.Proxied.Contains(c.Key.Group) {
			kept = append(kept, change)
		} else {
			released = append(released, change)
		}
	}
	return slices.Concat(released, pims, kept)
}

var (
	phases = [...]pim.Phase{proxy.Recording: pim.Recording, proxy.Overlapping: pim.Draining, proxy.Filtering: pim.Filtering}
	places = [...]pim.UpstreamState{proxy.Above: pim.Proxied, proxy.Below: pim.Connected, proxy.Local: pim.Local}
)

func (p *Plane) asRoute(s *proxy.RouteState) *pim.RouteState {
	if s == nil {
		return nil
	}
	route := &pim.RouteState{
		Incoming: s.Incoming, Since: s.Since, Upstream: places[s.Place], Open: s.Open,
		Switch: pim.SwitchState{Interface: s.Other, Phase: phases[s.Phase], Merge: s.Phase != 0 && p.config.PIM.MergeWindow > 0},
	}
	if s.Place == proxy.Above && s.Incoming == "" {
		route.Upstream = pim.NoUpstream
	}
	names := slices.Concat(s.Listeners, s.Outgoing)
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		_, forwarding := slices.BinarySearch(s.Outgoing, name)
		_, listened := slices.BinarySearch(s.Listeners, name)
		route.Branches = append(route.Branches, pim.BranchState{Interface: name, Forwarding: forwarding, Listened: listened})
	}
	return route
}
