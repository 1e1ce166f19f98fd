package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Mode is the kind of PIM that routes a group.
type Mode uint8

// The modes. Source-specific multicast is sparse mode with no RP.
const (
	Sparse Mode = iota
	Dense
	Bidir
)

func (e *Engine) modeOf(group netip.Addr) Mode {
	if len(e.config.Dense)+e.denseLinks+len(e.rendezvous) == 0 {
		return Sparse
	}
	switch m := e.mappingOf(group); {
	case m.Bidir:
		return Bidir
	case m.RP.IsValid(), e.config.SSM.Contains(group):
		return Sparse
	case e.denseLinks > 0, e.config.Dense.Contains(group):
		return Dense
	}
	return Sparse
}

// dense reports whether a route speaks dense mode on an interface. On the others it
// joins and is joined as in sparse mode, which is how the two kinds of link meet.
func (r *route) dense(i *iface) bool {
	return r.mode == Dense && i != nil && i.denseFor(r.group)
}

// denseFor reports whether the link would flood a group that is in dense mode.
func (i *iface) denseFor(group netip.Addr) bool {
	return i.settings.Dense || i.config.Dense.Contains(group)
}

func (b *branch) dense() bool { return b.route.dense(b.iface) }

// dormant reports whether the route only remembers what listeners said of a source,
// in a bidirectional group. It is neither joined nor published.
func (r *route) dormant() bool { return r.mode == Bidir && !r.wildcard }

// reviewMode comes before any route settles, since it may unsettle another.
func (r *route) reviewMode() {
	e := r.origin.Engine
	if mode := e.modeOf(r.group); mode != r.mode {
		r.endFlood()
		r.endHandover()
		r.mode, r.shared, r.held = mode, false, false
		for _, b := range r.branches {
			b.endAssert()
			b.endPruning()
			b.named = false
			if r.dormant() {
				b.endJoin()
			}
		}
		e.clock.Lower(&r.upstream.timer, 0)
		if mode == Dense && !r.wildcard {
			r.flood = &flood{route: r}
			e.floods.Add(r.flood)
		}
	}
	if r.dormant() {
		e.route(inet.AnySource(r.group)).unsettle()
	}
}

// reviewStanding gives a route the branches that it has unasked: in dense mode one to
// each neighbour, and in a bidirectional group one towards the RP. They last for as
// long as something else holds the route.
func (r *route) reviewStanding() {
	if r.flood == nil && !r.twoWay() {
		return
	}
	if r.twoWay() {
		r.gatherNamed()
		r.hop = r.origin.rendezvous[r.origin.addr].hop()
	}
	r.held = r.flow != nil || slices.ContainsFunc(r.branches, func(b *branch) bool { return b.want != engine.Indifferent || b.joined || b.named })
	for _, i := range r.origin.ifaces {
		if r.stands(i) {
			r.branch(i)
		}
	}
}

func (r *route) stands(i *iface) bool {
	if r.twoWay() {
		return r.held && i == r.hop.iface
	}
	return r.held && r.dense(i) && i != r.hop.iface && len(i.neighbors) > 0 && !i.removed && i.admitsJoin(r.channel())
}
