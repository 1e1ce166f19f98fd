package sim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/qos"
)

func listed(r *sim.Router, c inet.Channel) (lhrs []netip.Addr) {
	for key := range r.LHRs {
		if key.Channel == c {
			lhrs = append(lhrs, key.LHR)
		}
	}
	slices.SortFunc(lhrs, netip.Addr.Compare)
	return lhrs
}

func joins(route *pim.RouteState, c inet.Channel, link string, neighbor netip.Addr) bool {
	switch {
	case route.Switch.Interface == link:
		return route.Switch.Neighbor == neighbor
	case route.Upstream != pim.Joined || route.Incoming != link:
		return false
	case !route.SPTBit && !c.IsAnySource():
		// Until an Assert, the state names the shared tree's neighbour on this link.
		return route.Switch.Interface == "" && route.Neighbor != neighbor
	}
	return route.Neighbor == neighbor
}

// below finds the last-hop routers from the forwarding state alone.
func (w *world) below(r *sim.Router, c inet.Channel, above ...*sim.Router) (lhrs []netip.Addr) {
	if slices.Contains(above, r) {
		w.failf("the Joins for %v go round in a circle at %s", c, r.Name)
	}
	for _, b := range r.Routes[c].Downstream {
		if b.Listeners && b.Forwarding && (b.Interface != r.Routes[c].Incoming || r.Routes[c].Upstream == pim.AtRP) {
			lhrs = append(lhrs, r.Loopbacks[0])
		}
		for _, other := range w.routers {
			if route := other.Routes[c]; route != nil && b.Joined && joins(route, c, b.Interface, r.Addr(b.Interface)) {
				lhrs = append(lhrs, w.below(other, c, append(above, r)...)...)
			}
		}
	}
	slices.SortFunc(lhrs, netip.Addr.Compare)
	return slices.Compact(lhrs)
}

func (w *world) checkExtensions(r *sim.Router, c inet.Channel, route *pim.RouteState) {
	if got, want := listed(r, c), w.below(r, c); !slices.Equal(got, want) || route.LHRs.Count != len(want) {
		w.failf("%s lists %v for %v, want %v", r.Name, got, c, want)
	}
	if (w.ssm || w.mode != pim.Sparse) && !route.LHRs.Complete {
		w.failf("%s takes its list for %v to be incomplete", r.Name, c)
	}
	for _, name := range route.Outgoing() {
		own, shared := r.Reservations[pim.ReservationKey{Channel: c, Interface: name}], r.Reservations[pim.ReservationKey{Channel: inet.AnySource(c.Group), Interface: name}]
		unasked := w.mode == pim.Bidir && name == route.Incoming && len(route.Outgoing()) == 1
		if own == nil && shared == nil && !unasked || own != nil && own.Protected != 1000 {
			w.failf("%s has %+v for %v on %s", r.Name, own, c, name)
		}
	}
}

// On any topology, after any failures and lost messages, each list is the true set of
// last-hop routers below, and what is reserved is what the branches ask for.
func TestListsAndReservationsConverge(t *testing.T) {
	checkEachMode(t, func(t *rapid.T, w *world) {
		hush := func() {
			w.hosts[0].StopSending(w.group)
			w.hosts[1].StopSending(w.group)
		}
		if w.mode != pim.Dense { // which has no tree without data
			hush()
		}
		for _, r := range w.routers {
			c := &r.Config.PIM
			c.LHR.Enabled, c.LHR.Addr, c.LHR.ChangesOnly, c.LHR.Checkpoint = true, r.Loopbacks[0], rapid.Bool().Draw(t, "changes only"), time.Minute
			c.QoS.Enabled, c.QoS.Policies = true, []pim.QoSPolicy{{Groups: w.Family.AllGroups(), Request: qos.Request{Min: 1000}}}
			r.Start()
		}
		for range rapid.IntRange(1, 16).Draw(t, "steps") {
			w.upset()
			w.Run(drawPause(t))
		}
		w.repair()
		w.Run(10 * time.Minute)
		for _, r := range w.routers {
			for c, route := range r.Routes {
				w.checkExtensions(r, c, route)
			}
		}

		for _, h := range w.hosts {
			h.Listen(w.group, sim.Filter{})
		}
		if w.mode == pim.Dense {
			hush()
		}
		w.Run(30 * time.Minute)
		for _, r := range w.routers {
			if !r.Idle() {
				w.failf("%s still has %s", r.Name, fmt.Sprint(r.LHRs, r.Reservations, r.OpenUsage))
			}
		}
	})
}
