package mrib

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
)

// MaxRoutes bounds the static routes of a family.
const MaxRoutes = 16384

// A Route is a static reverse path.
type Route struct {
	Prefix netip.Prefix
	// NextHop has a gateway, an interface or both. A gateway alone is of the prefix's family,
	// and is looked up in the unicast routes.
	NextHop engine.Hop
	// Preference is compared with [engine.Path.Preference].
	Preference uint32
}

// RouteState is what has become of a [Route].
type RouteState struct {
	Hops []engine.Hop // none while its next hop is unreachable
}

type staticRoutes struct {
	byPrefix map[netip.Prefix]Route
	lengths  []int
	nextHops map[engine.Hop]*nextHop
	changed  map[netip.Prefix]bool // since the last flush
}

// A nextHop is shared by the routes that name it.
type nextHop struct {
	named    engine.Hop
	resolved []engine.Hop
	prefixes []netip.Prefix
}

// isLookedUp reports whether it depends on a unicast route.
func (h *nextHop) isLookedUp() bool { return h.named.Interface == "" }

// SetRoutes replaces the static routes.
func (r *RIB) SetRoutes(routes []Route) {
	old := r.static
	byPrefix := make(map[netip.Prefix]Route, len(routes))
	nextHops := map[engine.Hop]*nextHop{}
	for _, route := range routes {
		byPrefix[route.Prefix] = route
		hop := nextHops[route.NextHop]
		if hop == nil {
			hop = r.newNextHop(route.NextHop)
			nextHops[route.NextHop] = hop
		}
		hop.prefixes = append(hop.prefixes, route.Prefix)
		if old.byPrefix[route.Prefix] != route {
			r.touch(route.Prefix)
		}
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(old.byPrefix), netip.Prefix.Compare) {
		if _, stays := byPrefix[prefix]; !stays {
			r.touch(prefix)
		}
	}
	for _, hop := range old.nextHops {
		if hop.isLookedUp() {
			r.unicast.Untrack(hop.named.Gateway)
		}
	}
	r.static.byPrefix = byPrefix
	r.static.lengths = lengthsOf(byPrefix)
	r.static.nextHops = nextHops
}

func (r *RIB) newNextHop(named engine.Hop) *nextHop {
	hop := &nextHop{named: named}
	if hop.isLookedUp() {
		r.unicast.Track(named.Gateway)
	}
	r.resolve(hop)
	return hop
}

// FollowUnicast tells that the unicast route to an address may have changed.
func (r *RIB) FollowUnicast(addr netip.Addr) {
	if hop := r.static.nextHops[engine.Hop{Gateway: addr}]; hop != nil {
		r.resolve(hop)
	}
}

func (r *RIB) resolve(hop *nextHop) {
	hops := []engine.Hop{hop.named}
	if hop.isLookedUp() {
		hops = r.hopsTo(hop.named.Gateway)
	}
	hops = r.runningHops(hops)
	if slices.Equal(hops, hop.resolved) {
		return
	}
	hop.resolved = hops
	for _, prefix := range hop.prefixes {
		r.touch(prefix)
	}
}

// hopsTo returns the first hops towards a gateway. The default route does not count, since
// no gateway would then ever be unreachable.
func (r *RIB) hopsTo(gateway netip.Addr) (hops []engine.Hop) {
	path := r.unicast.Path(gateway)
	if path.Local || path.Default {
		return nil
	}
	for _, h := range path.Hops {
		if !h.Gateway.IsValid() {
			h.Gateway = gateway
		}
		hops = append(hops, h)
	}
	return hops
}

// touch notes that a static route has come, gone or changed.
func (r *RIB) touch(prefix netip.Prefix) {
	if r.static.changed == nil {
		r.static.changed = map[netip.Prefix]bool{}
	}
	r.static.changed[prefix] = true
	r.stale.add(prefix)
}

// match returns the routes to an address whose next hops are reachable, longest first.
func (s *staticRoutes) match(addr netip.Addr) (paths []engine.Path) {
	for prefix, route := range covering(s.byPrefix, s.lengths, addr) {
		if hops := s.nextHops[route.NextHop].resolved; len(hops) > 0 {
			paths = append(paths, from(engine.StaticRoute, prefix, engine.Path{Hops: hops, Preference: route.Preference}))
		}
	}
	return paths
}

// Flush returns the static routes whose state has changed.
func (r *RIB) Flush() (changes []engine.Change[netip.Prefix, RouteState]) {
	s := &r.static
	if s.changed == nil {
		return nil
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(s.changed), netip.Prefix.Compare) {
		change := engine.Change[netip.Prefix, RouteState]{Key: prefix}
		if route, exists := s.byPrefix[prefix]; exists {
			change.State = &RouteState{Hops: s.nextHops[route.NextHop].resolved}
		}
		changes = append(changes, change)
	}
	s.changed = nil
	return changes
}
