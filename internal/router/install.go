package router

import (
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

var discoveries = [...]forward.Discovery{pim.NoSources: forward.NoSources, pim.OutsideSSM: forward.OutsideSSM, pim.AllSources: forward.AllSources}

var phaseFlags = [pim.Live + 1]forward.Flags{
	pim.Waiting:  forward.Successor | forward.Announce,
	pim.Stalled:  forward.Successor | forward.Announce,
	pim.Draining: forward.Successor,
}

// install carries a control plane's output into the dataplane.
func (r *Router) install(f inet.Family, out control.Output) {
	check := func(err error) {
		if err != nil {
			r.warn("cannot update the dataplane", logging.Because(err))
		}
	}
	if out.Global != nil {
		check(r.forwarder.SetDiscovery(f, discoveries[out.Global.Discovery]))
	}
	for _, c := range out.Listening {
		check(r.forwarder.SetListeners(c.Key, f, c.State != nil && c.State.LocalListeners))
	}
	for _, c := range out.Hosting {
		check(r.forwarder.HoldReports(c.Key, f, c.State != nil && c.State.Addr.IsValid()))
	}
	check(r.reserve(out.Reservations))
	var last *pim.RouteState // routes of a burst share their state
	var route forward.Route
	for _, c := range out.Routes {
		if c.State != last && c.State != nil {
			last, route = c.State, forwarding(c.State)
		}
		if c.State == nil {
			check(r.forwarder.RemoveRoute(c.Key))
		} else {
			check(r.forwarder.SetRoute(c.Key, route))
		}
	}
	check(r.forwarder.Commit())
}

func forwarding(s *pim.RouteState) forward.Route {
	route := forward.Route{
		Incoming: s.Incoming, Local: s.Upstream == pim.Local, Outgoing: s.Outgoing(), Accepted: s.Accepted,
		Standby: s.Switch.Interface, Flags: phaseFlags[s.Switch.Phase],
	}
	if s.Switch.Accepts() {
		route.Flags |= forward.Accept
	}
	if s.Switch.Merge {
		route.Flags |= forward.Merge
	}
	if s.Open {
		route.Flags |= forward.Open
	}
	if s.Mode == pim.Bidir {
		route.Flags |= forward.TwoWay
	}
	if s.Reserved {
		route.Flags |= forward.Treated
	}
	if s.Silent {
		route.Flags |= forward.Silent
	}
	if s.Register == pim.Registering {
		route.Flags |= forward.Register
	}
	return route
}
