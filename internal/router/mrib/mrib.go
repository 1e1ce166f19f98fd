// Package mrib is the Multicast Routing Information Base of RFC 7761 §2.1: the reverse paths
// that PIM and the proxy follow. It lays two kinds of multicast-only routes over the unicast
// ones, which are static routes and a table of the kernel's. Like an engine, it is pure.
//
// A connected route always wins. After that the table comes before the unicast routes, and a
// static route comes before either unless its preference is worse. The losers are the path's
// fallbacks.
package mrib

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// maxPaths bounds a path and its fallbacks.
const maxPaths = 5

// Unicast gives the unicast routes. It counts the calls of Track and Untrack for each address.
type Unicast interface {
	Track(netip.Addr) engine.Path
	Untrack(netip.Addr)
	// Path is for an address that is tracked.
	Path(netip.Addr) engine.Path
}

// A RIB serves one address family.
type RIB struct {
	family  inet.Family
	unicast Unicast
	running map[string]bool // the interfaces that are up, with carrier

	static staticRoutes
	table  *Table // may be nil

	users table.Table[netip.Addr, int] // of each tracked address
	stale staleRanges
}

// New returns a RIB that has only the unicast routes.
func New(f inet.Family, unicast Unicast) *RIB {
	return &RIB{
		family: f, unicast: unicast,
		users: table.NewSorted[int](table.GroupKeys()), stale: staleRanges{queued: map[netip.Prefix]bool{}},
	}
}

// Track returns the reverse path to an address, and follows it until [RIB.Untrack].
func (r *RIB) Track(addr netip.Addr) engine.Path {
	r.users.Set(addr, r.users.Get(addr)+1)
	r.unicast.Track(addr)
	return r.Path(addr)
}

// Untrack undoes one [RIB.Track].
func (r *RIB) Untrack(addr netip.Addr) {
	if users := r.users.Get(addr); users > 1 {
		r.users.Set(addr, users-1)
	} else {
		r.users.Delete(addr)
	}
	r.unicast.Untrack(addr)
}

// SetRunning tells which interfaces are up, with carrier. The RIB keeps the map.
func (r *RIB) SetRunning(running map[string]bool) {
	if maps.Equal(running, r.running) {
		return
	}
	r.running = running
	for _, hop := range r.static.nextHops {
		r.resolve(hop)
	}
	if r.table.Len()+len(r.static.byPrefix) > 0 {
		r.stale.addAll(r.family)
	}
}

// Path returns the reverse path to a tracked address.
func (r *RIB) Path(addr netip.Addr) engine.Path {
	unicast := r.unicast.Path(addr)
	if unicast.Local || r.isConnected(unicast) {
		return unicast
	}
	static, dynamic := r.static.match(addr), r.usable(r.table.match(addr))
	if len(static)+len(dynamic) == 0 {
		return unicast
	}
	fallbacks := unicast.Fallbacks
	unicast.Fallbacks = nil
	dynamic = append(dynamic, r.usable(append([]engine.Path{unicast}, fallbacks...))...)

	ranked := rank(static, dynamic)
	best := ranked[0]
	best.Fallbacks = ranked[1:min(len(ranked), maxPaths)]
	return best
}

// isConnected reports whether a route is that of one of our own subnets.
func (r *RIB) isConnected(path engine.Path) bool {
	onLink := func(h engine.Hop) bool { return !h.Gateway.IsValid() && r.running[h.Interface] }
	return path.Preference == 0 && !path.Default && slices.ContainsFunc(path.Hops, onLink)
}

// usable keeps the paths that leave by a running interface, with only such hops. It reuses the list.
func (r *RIB) usable(paths []engine.Path) []engine.Path {
	for n := range paths {
		paths[n].Hops = r.runningHops(paths[n].Hops)
	}
	return slices.DeleteFunc(paths, func(p engine.Path) bool { return len(p.Hops) == 0 })
}

func (r *RIB) runningHops(hops []engine.Hop) []engine.Hop {
	return slices.DeleteFunc(slices.Clone(hops), func(h engine.Hop) bool { return !r.running[h.Interface] })
}

// rank merges two lists by preference, and keeps the order of each. A static route wins a tie.
func rank(static, dynamic []engine.Path) (ranked []engine.Path) {
	for len(static) > 0 && len(dynamic) > 0 {
		if static[0].Preference <= dynamic[0].Preference {
			ranked = append(ranked, static[0])
			static = static[1:]
		} else {
			ranked = append(ranked, dynamic[0])
			dynamic = dynamic[1:]
		}
	}
	return slices.Concat(ranked, static, dynamic)
}
