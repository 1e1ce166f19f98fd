package proxy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A plan is the upstream links that are up, by name. It decides which one each
// channel comes by.
type plan []candidate

type candidate struct {
	Upstream

	name    string
	querier bool
}

func (e *Engine) wantedPlan() (p plan) {
	for _, name := range slices.Sorted(maps.Keys(e.config.Upstreams)) {
		if status := e.status[name]; status.Up {
			p = append(p, candidate{Upstream: e.config.Upstreams[name], name: name, querier: status.Querier})
		}
	}
	return p
}

// match returns the length of the longest prefix that covers all of p, or -1.
func match(list inet.AllowList, p netip.Prefix) int {
	if len(list) == 0 {
		return 0
	}
	longest := -1
	for _, offered := range list {
		if offered.Bits() <= p.Bits() && offered.Contains(p.Addr()) {
			longest = max(longest, offered.Bits())
		}
	}
	return longest
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// choose returns the link for some sources of a group, or nothing. It prefers a
// live querier, then the priority, then the closer match of source and of group.
func (p plan) choose(group netip.Addr, sources netip.Prefix) (name string) {
	var best [4]int
	for _, c := range p {
		rank := [4]int{0, int(c.Priority), match(c.Sources, sources), match(c.Groups, single(group))}
		if c.querier {
			rank[0] = 1
		}
		if !sources.IsValid() { // a downstream source, which no link offers
			rank[2] = 0
		}
		if min(rank[2], rank[3]) >= 0 && (name == "" || slices.Compare(rank[:], best[:]) > 0) {
			name, best = c.name, rank
		}
	}
	return name
}

// otherSources stands for those that no link names.
func (e *Engine) otherSources() netip.Prefix { return netip.PrefixFrom(e.family.Zero(), 0) }

// sourceClasses yields prefixes within each of which all sources come the same way.
func (e *Engine) sourceClasses(yield func(netip.Prefix) bool) {
	plans := []plan{e.plan, cmp.Or(e.move, &move{}).next}
	for _, c := range slices.Concat(plans...) {
		for _, sources := range c.Sources {
			if !yield(sources) {
				return
			}
		}
	}
	yield(e.otherSources())
}

// request asks for each named source on its own link, and for the rest on every
// link that some source would come by.
func (g *group) request() {
	var requests []link
	ask := func(sources netip.Prefix, edit func(*engine.Records)) {
		for _, name := range g.wayIn(g.addr, sources).joined() {
			at, found := search(requests, name)
			if !found {
				requests = slices.Insert(requests, at, link{name, engine.Records{Hints: g.wanted.Hints, QoS: g.wanted.QoS}})
			}
			edit(&requests[at].Records)
		}
	}
	for _, source := range g.wanted.Include {
		ask(single(source), func(r *engine.Records) { r.Include = append(r.Include, source) })
	}
	if g.wanted.HasExclude {
		for sources := range g.sourceClasses {
			ask(sources, func(r *engine.Records) { r.Exclude, r.HasExclude = g.wanted.Exclude, true })
		}
	}
	for _, next := range requests {
		if at, found := search(g.requests, next.name); !found || !g.requests[at].Equal(next.Records) {
			g.out.Requests = append(g.out.Requests, Request{next.name, g.addr, next.Records})
		}
	}
	for _, old := range g.requests {
		if _, found := search(requests, old.name); !found {
			g.out.Requests = append(g.out.Requests, Request{Interface: old.name, Group: g.addr})
		}
	}
	g.requests = requests
}
