package proxy

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A candidate is an upstream link that is up.
type candidate struct {
	Upstream

	name    string
	querier bool
}

// candidates are sorted by name.
type candidates []candidate

// match returns the length of the longest prefix that covers all of p, or -1.
func match(list inet.AllowList, p netip.Prefix) int {
	if len(list) == 0 {
		return 0
	}
	longest := -1
	for _, offered := range list {
		if inet.Covers(offered, p) {
			longest = max(longest, offered.Bits())
		}
	}
	return longest
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// best returns the link for some sources of a group, or nothing. It prefers one whose boundary
// lets the group in, then a live querier, then the priority, then the closer match of source and of group.
// The zero prefix stands for a downstream source, which no link needs to offer.
func (all candidates) best(group netip.Addr, sources netip.Prefix) (name string) {
	var best [5]int
	for _, c := range all {
		querier, sourceMatch, groupMatch := 0, 0, match(c.Groups, single(group))
		if c.querier {
			querier = 1
		}
		if sources.IsValid() {
			sourceMatch = match(c.Sources, sources)
		}
		if sourceMatch < 0 || groupMatch < 0 {
			continue
		}
		open := 1
		if sources.IsValid() && c.Boundary.Stops(inet.AnySource(group), forwarding.Inbound) {
			open = 0
		}
		rank := [5]int{open, querier, int(c.Priority), sourceMatch, groupMatch}
		if name == "" || slices.Compare(rank[:], best[:]) > 0 {
			name, best = c.name, rank
		}
	}
	return name
}

// otherSources stands for those that no link names.
func (e *Engine) otherSources() netip.Prefix { return e.family.AllAddresses() }

// wantedUpstream asks for each named source on its own link, and for the rest on every
// link that some source would come by.
func (g *group) wantedUpstream() (requests []linkRecords) {
	ask := func(sources netip.Prefix, edit func(*engine.Records)) {
		for _, name := range g.joined(sources) {
			at, found := search(requests, name)
			if !found {
				requests = slices.Insert(requests, at, linkRecords{name, engine.Records{Hints: g.wanted.Hints, QoS: g.wanted.QoS}})
			}
			edit(&requests[at].Records)
		}
	}
	wanted, translated := g.splitWanted()
	if !translated.Empty() {
		requests = append(requests, linkRecords{engine.Translator, translated})
	}
	for _, source := range wanted.Include {
		ask(single(source), func(r *engine.Records) { r.Include = append(r.Include, source) })
	}
	if wanted.HasExclude {
		exclude := func(r *engine.Records) { r.Exclude, r.HasExclude = g.wanted.Exclude, true }
		for sources := range g.namedSources {
			ask(sources, exclude)
		}
		ask(g.engine.otherSources(), exclude)
	}
	return requests
}

// updateRequests puts out the requests that have changed.
func (g *group) updateRequests() {
	out, requests := &g.engine.out, g.wantedUpstream()
	for _, next := range requests {
		if at, found := search(g.requests, next.name); !found || !g.requests[at].Equal(next.Records) {
			out.Requests = append(out.Requests, Request{Interface: next.name, Group: g.addr, Records: next.Records})
		}
	}
	for _, old := range g.requests {
		if _, found := search(requests, old.name); !found {
			out.Requests = append(out.Requests, Request{Interface: old.name, Group: g.addr})
		}
	}
	g.requests = requests
}
