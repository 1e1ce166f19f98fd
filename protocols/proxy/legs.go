package proxy

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// Redundant streams. While a listener wants the first leg, both legs are asked for by their
// sources. That holds for a listener to any source too, since the first may never send.

// A leg is one of a redundant stream's two channels, filed under its group.
type leg struct {
	stream forwarding.RedundantStream
	which  forwarding.Leg
	source netip.Addr
}

func fileLegs(streams []forwarding.RedundantStream) map[netip.Addr][]leg {
	legs := map[netip.Addr][]leg{}
	for _, s := range streams {
		for which := range forwarding.Legs {
			c := s.Channel(which)
			legs[c.Group] = append(legs[c.Group], leg{stream: s, which: which, source: c.Source})
		}
	}
	return legs
}

func (e *Engine) wantsStream(s *forwarding.RedundantStream) bool {
	g := e.groups.Get(s.First.Group)
	return g != nil && slices.ContainsFunc(g.listeners, func(l linkRecords) bool { return g.gets(l, s.First.Source) })
}

// addLegs adds the group's legs to what its listeners want. It has the group of a spare leg
// updated if that must come or go.
func (g *group) addLegs() {
	e := g.engine
	g.legs = nil
	for _, l := range e.offer.legs[g.addr] {
		wanted := e.wantsStream(&l.stream)
		if wanted {
			g.legs = append(g.legs, l.source)
			g.wanted = g.wanted.Merge(engine.Records{Include: []netip.Addr{l.source}})
		}
		spare := l.stream.Spare
		if l.which == forwarding.SpareLeg || spare.Group == g.addr || !e.served.Contains(spare.Group) {
			continue
		}
		other := e.groups.Get(spare.Group)
		asked := other != nil && slices.Contains(other.legs, spare.Source)
		if wanted != asked {
			e.group(spare.Group).markChanged()
		}
	}
}
