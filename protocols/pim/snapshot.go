package pim

import (
	"iter"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
)

// What earlier flushes have put out, for a driver that has lost its copy. The engine may take
// events between the steps of these sequences. An entry that is there throughout comes once.

// RouteMemos yields each route's latest memo. It is nil for a route that has none.
func (e *Engine) RouteMemos() iter.Seq2[inet.Channel, *RouteMemo] {
	return func(yield func(inet.Channel, *RouteMemo) bool) {
		next := e.tib.sweeps.routesIn(e.family.AllGroups(), false)
		for r, more := next(); more; r, more = next() {
			if !yield(r.channel(), orEmpty(r.published).memo) {
				return
			}
		}
	}
}

// LHRs yields a channel's last-hop routers, in no set order.
func (e *Engine) LHRs(c inet.Channel) iter.Seq2[netip.Addr, *LHRState] {
	return func(yield func(netip.Addr, *LHRState) bool) {
		r := e.tib.find(c)
		if r == nil || r.extension == nil {
			return
		}
		for addr, s := range r.extension.lhrs.Published {
			if !yield(addr, &LHRState{Via: Neighbor(s.Via), Since: s.Since, Important: s.Important}) {
				return
			}
		}
	}
}
