package proxy

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A group is one entry of the membership database (RFC 4605 §4.1), with its
// routes. Whoever edits it calls unsettle.
type group struct {
	*Engine

	addr      netip.Addr
	listeners []link
	wanted    engine.Records // by them all
	requests  []link

	routes    []*route // sorted by source
	anySource *RouteState
	unsettled bool
}

// A link is a group's records on one interface. Lists of them are sorted.
type link struct {
	name string
	engine.Records
}

func search(links []link, name string) (int, bool) {
	return slices.BinarySearchFunc(links, name, func(l link, name string) int { return strings.Compare(l.name, name) })
}

// group returns the group, which is new and empty if there was none.
func (e *Engine) group(addr netip.Addr) *group {
	g := e.groups[addr]
	if g == nil {
		g = &group{Engine: e, addr: addr}
		e.groups[addr] = g
		g.unsettle()
	}
	return g
}

func (g *group) listen(name string, records engine.Records) {
	at, found := search(g.listeners, name)
	if !found {
		g.listeners = slices.Insert(g.listeners, at, link{name: name})
	}
	if !found || !g.listeners[at].Equal(records) {
		g.listeners[at].Records = records
		g.unsettle()
	}
}

func (g *group) unsettle() {
	if !g.unsettled {
		g.unsettled = true
		g.Engine.unsettled = append(g.Engine.unsettled, g)
	}
}

func (g *group) settle() {
	g.unsettled = false
	served := g.served.Contains(g.addr)
	g.listeners = slices.DeleteFunc(g.listeners, func(l link) bool {
		_, downstream := g.config.Downstreams[l.name]
		return l.Empty() || !downstream || !served
	})
	g.wanted = engine.Records{}
	var branches qos.Branches
	for _, l := range g.listeners {
		g.wanted = g.wanted.Merge(l.Records)
		branches.Add(l.QoS)
	}
	g.wanted.QoS = branches.Request()
	for _, source := range g.wanted.Include {
		g.route(source)
	}
	g.routes = slices.DeleteFunc(g.routes, func(r *route) bool { return !r.settle(served) })

	var anySource *RouteState
	if g.wanted.HasExclude {
		anySource = &RouteState{Way: g.wayIn(g.addr, g.otherSources())}
		anySource.Listeners, anySource.Outgoing = g.branches(func(l link) bool { return l.HasExclude })
		anySource.Open = g.treatsAllSourcesAlike()
	}
	g.publish(inet.AnySource(g.addr), &g.anySource, anySource)

	g.request()
	if len(g.listeners)+len(g.routes) == 0 {
		delete(g.groups, g.addr)
	}
}

func (g *group) treatsAllSourcesAlike() bool {
	return g.move == nil && !slices.ContainsFunc(g.plan, func(c candidate) bool { return len(c.Sources) > 0 }) &&
		!slices.ContainsFunc(g.listeners, func(l link) bool { return len(l.Exclude)+len(g.config.Downstreams[l.name].Sources) > 0 })
}

// branches returns the links that want something, and those of them that are ours to serve.
func (g *group) branches(wants func(link) bool) (listeners, outgoing []string) {
	for _, l := range g.listeners {
		if !wants(l) {
			continue
		}
		listeners = append(listeners, l.name)
		if g.forwardsOn(l.name) {
			outgoing = append(outgoing, l.name)
		}
	}
	return listeners, outgoing
}
