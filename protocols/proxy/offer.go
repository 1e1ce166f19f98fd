package proxy

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An offer is all that decides which upstream link a channel comes by. Nobody writes to one. A
// change makes another, and each group moves to that in its own time.
type offer struct {
	links candidates
	live  []LivePolicy
	legs  map[netip.Addr][]leg // by group
}

// A selection is the best links of an offer, or those that live-live takes beside them.
type selection struct {
	offer    *offer
	steering *steering
	runnerUp bool
}

// reviewOffer follows a change of the settings, or of an upstream link.
func (e *Engine) reviewOffer(legs map[netip.Addr][]leg) {
	next := &offer{live: e.config.LiveLive, legs: legs}
	for _, name := range slices.Sorted(maps.Keys(e.config.Upstreams)) {
		if status := e.status[name]; status.Up {
			next.links = append(next.links, candidate{Upstream: e.config.Upstreams[name], name: name, querier: status.Querier})
		}
	}
	if !reflect.DeepEqual(next, e.offer) {
		e.offer = next
		e.sweepGroups()
	}
}

func (o *offer) has(name string) bool {
	return slices.ContainsFunc(o.links, func(c candidate) bool { return c.name == name })
}

// link returns the one for some sources of a group, or nothing.
func (s selection) link(group netip.Addr, sources netip.Prefix) string {
	o := s.offer
	best := cmp.Or(s.steered(group, sources), o.links.best(group, sources))
	for _, l := range o.legs[group] {
		if single(l.source) == sources {
			best = o.linksOfLegs(&l.stream)[l.which]
		}
	}
	if !s.runnerUp {
		return best
	}
	return o.links.without(best).preferring(livePolicy(o.live, group).Spare, group, sources)
}

// linksOfLegs puts a redundant stream's legs on different links if it can.
func (o *offer) linksOfLegs(s *forwarding.RedundantStream) [forwarding.Legs]string {
	best := func(links candidates, c inet.Channel) string { return links.best(c.Group, single(c.Source)) }
	first := best(o.links, s.First)
	spare := cmp.Or(best(o.links.only(s.SpareInterface), s.Spare), best(o.links.without(first), s.Spare), best(o.links, s.Spare))
	if first == spare {
		first = cmp.Or(best(o.links.without(spare), s.First), first)
	}
	return [...]string{first, spare}
}

func (all candidates) without(name string) candidates {
	return slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return c.name == name })
}

func (all candidates) only(name string) candidates {
	return slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return c.name != name })
}

// preferring is [candidates.best], unless the named link offers the sources.
func (all candidates) preferring(name string, group netip.Addr, sources netip.Prefix) string {
	return cmp.Or(all.only(name).best(group, sources), all.best(group, sources))
}

// namedSources yields the source prefixes that some link names, now or in a selection that is in use,
// and the sources that are steered.
func (g *group) namedSources(yield func(netip.Prefix) bool) {
	for source := range g.steeredSources {
		if !yield(source) {
			return
		}
	}
	offers := []*offer{g.engine.offer, g.upstream.offer, g.upstream.offer}
	if g.linkSwitch != nil {
		offers[2] = g.linkSwitch.second.offer
	}
	for _, o := range slices.Compact(offers) {
		for _, c := range o.links {
			for _, sources := range c.Sources {
				if !yield(sources) {
					return
				}
			}
		}
	}
}

// ignoresSources reports whether all the group's sources come by one and the same link.
func (g *group) ignoresSources() bool {
	return g.linkSwitch == nil && len(g.upstream.steering.all()) == 0 &&
		!slices.ContainsFunc(g.upstream.offer.links, func(c candidate) bool { return len(c.Sources) > 0 })
}
