package proxy

import (
	"maps"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A multicast-only route that leaves by an upstream link steers its sources to that link.
// Unicast routes do not, since a proxy's default route says nothing of who offers a stream.

// A steering holds the links of a group's steered sources, as they were when a selection was
// made. So a change of route is a switch between two selections. A nil one steers nothing.
type steering struct {
	links map[netip.Addr]string
}

// steeredLink returns the upstream link by which a path leaves, or nothing.
func (e *Engine) steeredLink(path engine.Path) string {
	if path.Origin.Kind == engine.UnicastRoute {
		return ""
	}
	for _, hop := range path.Hops {
		if _, upstream := e.config.Upstreams[hop.Interface]; upstream {
			return hop.Interface
		}
	}
	return ""
}

func (s *steering) all() map[netip.Addr]string {
	if s == nil {
		return nil
	}
	return s.links
}

// linkFor returns the link for a class of sources, or nothing.
func (s *steering) linkFor(sources netip.Prefix) string {
	if s == nil || !sources.IsSingleIP() {
		return ""
	}
	return s.links[sources.Addr()]
}

// with adds a source, and returns the steering, which is new if there was none.
func (s *steering) with(source netip.Addr, link string) *steering {
	if s == nil {
		s = &steering{links: map[netip.Addr]string{}}
	}
	s.links[source] = link
	return s
}

// anySource reports whether something holds for one of its sources.
func (s *steering) anySource(holds func(sources netip.Prefix) bool) bool {
	for source := range s.all() {
		if holds(single(source)) {
			return true
		}
	}
	return false
}

// bestSteering follows the present routes. It returns one that is in use if that is the same.
func (g *group) bestSteering() (best *steering) {
	for _, r := range g.routes {
		if link := g.engine.steeredLink(r.source.path); link != "" {
			best = best.with(r.source.addr, link)
		}
	}
	for s := range g.selections {
		if maps.Equal(s.steering.all(), best.all()) {
			return s.steering
		}
	}
	return best
}

// selections yields those that are in use.
func (g *group) selections(yield func(*selection) bool) {
	if yield(&g.upstream) && g.linkSwitch != nil {
		yield(&g.linkSwitch.second)
	}
}

// steerNew puts a new source straight on its link, since it has no old one to switch from.
func (g *group) steerNew(s *source) {
	link := g.engine.steeredLink(s.path)
	if link == "" {
		return
	}
	for in := range g.selections {
		in.steering = in.steering.with(s.addr, link)
	}
}

// steersAnew reports whether a new source is the group's first to be steered, or to need its link.
func (g *group) steersAnew(s *source) bool {
	link := g.engine.steeredLink(s.path)
	at, asked := search(g.requests, link)
	return link != "" && (len(g.upstream.steering.all()) == 1 || !asked || !g.requests[at].HasExclude)
}

func (g *group) forgetSteered(source netip.Addr) {
	for in := range g.selections {
		delete(in.steering.all(), source)
	}
}

// steeredSources yields each steered source as a class of its own, in no set order and perhaps twice.
func (g *group) steeredSources(yield func(netip.Prefix) bool) {
	for in := range g.selections {
		for source := range in.steering.all() {
			if !yield(single(source)) {
				return
			}
		}
	}
}

// steered returns a source's steered link if that offers the channel and has a live querier,
// or else nothing.
func (s selection) steered(group netip.Addr, sources netip.Prefix) string {
	name := s.steering.linkFor(sources)
	if name == "" {
		return ""
	}
	link := s.offer.links.only(name)
	if len(link) == 0 || !link[0].querier || link[0].Boundary.Stops(inet.AnySource(group), forwarding.Inbound) {
		return ""
	}
	return link.best(group, sources)
}

// originOf returns the multicast-only route by which a source comes in, if any.
func (r *route) originOf(state *RouteState) engine.Origin {
	path := &r.source.path
	if state.Place == Above && r.group.engine.steeredLink(*path) != state.Incoming {
		return engine.Origin{}
	}
	return path.Origin
}
