package proxy

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A group is one entry of the membership database (RFC 4605 §4.1), with its
// routes. Whoever edits it calls markChanged.
type group struct {
	engine *Engine

	addr      netip.Addr
	listeners []linkRecords
	wanted    engine.Records // by them all
	legs      []netip.Addr   // the sources that are wanted for redundant streams
	requests  []linkRecords

	upstream   selection
	linkSwitch *linkSwitch // nil unless it has a second selection

	routes    []*route  // sorted by source
	anySource *snapshot // of the (*,G) route
	changed   bool
}

// linkRecords are a group's records on one interface. Lists of them are sorted.
type linkRecords struct {
	name string
	engine.Records
}

func search(links []linkRecords, name string) (int, bool) {
	return slices.BinarySearchFunc(links, name, func(l linkRecords, name string) int { return strings.Compare(l.name, name) })
}

// group returns the group, which is new and empty if there was none.
func (e *Engine) group(addr netip.Addr) *group {
	g := e.groups.Get(addr)
	if g == nil {
		g = &group{engine: e, addr: addr, upstream: selection{offer: e.offer}}
		e.groups.Set(addr, g)
		g.markChanged()
	}
	return g
}

func (g *group) setListeners(name string, records engine.Records) {
	at, found := search(g.listeners, name)
	if !found {
		g.listeners = slices.Insert(g.listeners, at, linkRecords{name: name})
	}
	if !found || !g.listeners[at].Equal(records) {
		g.listeners[at].Records = records
		g.markChanged()
	}
}

func (g *group) markChanged() {
	if !g.changed {
		g.changed = true
		g.engine.changed = append(g.engine.changed, g)
	}
}

// update brings the group's routes and requests into line with its listeners and the
// links. It deletes a group that has nothing left.
func (g *group) update() {
	e := g.engine
	g.changed = true // so that its own switch does not mark it again
	served := e.served.Contains(g.addr)
	g.listeners = slices.DeleteFunc(g.listeners, func(l linkRecords) bool {
		return l.Empty() || !e.isDownstream(l.name) || !served
	})
	g.mergeListeners()
	if served {
		g.addLegs()
	}
	g.reviewUpstream()
	g.changed = false
	for _, source := range g.wanted.Include {
		g.route(source)
	}
	g.routes = slices.DeleteFunc(g.routes, func(r *route) bool { return !r.update(served) })
	g.updateAnySource()
	g.updateRequests()
	if len(g.listeners)+len(g.routes) == 0 {
		e.groups.Delete(g.addr)
	}
}

func (g *group) mergeListeners() {
	g.wanted = engine.Records{}
	var needs qos.Branches
	for _, l := range g.listeners {
		g.wanted = g.wanted.Merge(l.Records)
		needs.Add(l.QoS)
	}
	g.wanted.QoS = needs.Request()
}

func (g *group) updateAnySource() {
	e, channel := g.engine, inet.AnySource(g.addr)
	if !g.wanted.HasExclude {
		e.withdraw(channel, g.anySource)
		g.anySource = nil
		return
	}
	state := RouteState{Translation: g.translationOf(channel.Source)}
	state.Listeners, state.Outgoing = g.downstreamLinks(func(l linkRecords) bool { return l.HasExclude })
	g.setUpstream(&state, e.otherSources())
	sources := forwarding.ReportSources
	if g.treatsAllSourcesAlike() { // their first packets need not wait for a route of their own
		sources = forwarding.ForwardAndReportSources
	}
	g.anySource = g.publish(channel, g.anySource, state, sources)
}

func (g *group) treatsAllSourcesAlike() bool {
	filters := func(l linkRecords) bool {
		return len(l.Exclude) > 0 || len(g.engine.config.Downstreams[l.name].Sources) > 0
	}
	return g.ignoresSources() && !slices.ContainsFunc(g.listeners, filters)
}

// gets reports whether a link wants a source, and may have it.
func (g *group) gets(l linkRecords, source netip.Addr) bool {
	allowed := addrset.Contains(l.Include, source) || g.engine.config.Downstreams[l.name].Sources.Admits(source)
	return l.Wants(source) && allowed
}

// downstreamLinks returns the links that want something, and those of them that are ours to serve.
func (g *group) downstreamLinks(wants func(linkRecords) bool) (listeners, outgoing []string) {
	for _, l := range g.listeners {
		if !wants(l) {
			continue
		}
		listeners = append(listeners, l.name)
		if g.engine.forwardsOn(l.name) {
			outgoing = append(outgoing, l.name)
		}
	}
	return listeners, outgoing
}
