package pim

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The Assert machines, which leave one forwarder on a LAN: RFC 7761 §4.6.1 and
// §4.6.2. That of (*,G) differs only in the RPT bit of its metric.

type assert struct {
	winner *neighbor // nil if we are
	claim  claim     // the winner's
	timer  timer.Timer
}

// A claim is a router's metric, and the address that breaks a tie (§4.6.3).
type claim struct {
	wire.Metric

	addr netip.Addr
}

func (c claim) beats(d claim) bool {
	if c.RPT != d.RPT {
		return d.RPT
	}
	return cmp.Or(cmp.Compare(d.Preference, c.Preference), cmp.Compare(d.Cost, c.Cost), c.addr.Compare(d.addr)) > 0
}

func (b *branch) role() AssertRole {
	switch {
	case b.assert == nil:
		return NoAssert
	case b.assert.winner == nil:
		return AssertWinner
	}
	return AssertLoser
}

// ownClaim is spt_assert_metric or rpt_assert_metric.
func (b *branch) ownClaim() claim {
	path := b.route.origin.path
	return claim{wire.Metric{RPT: b.route.wildcard, Preference: path.Preference, Cost: path.Cost}, b.iface.link.Addr}
}

// losesTo compares my_assert_metric(S,G,I), which is infinite unless we could assert.
func (b *branch) losesTo(c claim) bool {
	if b.couldAssert() {
		return c.beats(b.ownClaim())
	}
	return c.Metric != wire.InfiniteMetric()
}

// couldAssert counts a branch that is asked for by name even before the SPT bit
// is set, since we forward on that already.
func (b *branch) couldAssert() bool {
	r := b.route
	if b.dense() { // RFC 3973 §4.6.4: a winner stays one while it is pruned
		return r.flow != nil && b.iface.speaks() && !b.upstream() && (r.hop.leadsOn() || r.origin.path.Local)
	}
	return (b.asked() || !r.shared && b.inherits()) && b.iface.speaks() && !b.upstream() && (r.wildcard || r.carries())
}

// upstream reports whether the branch is on a way in, present or to come.
func (b *branch) upstream() bool { return b.iface == b.route.hop.iface || b.route.takesFrom(b.iface) }

func (b *branch) lostAssert() bool {
	return b.role() == AssertLoser && b.iface != b.route.hop.iface && b.assert.claim.beats(b.ownClaim())
}

func (b *branch) trackingDesired() bool {
	r, p := b.route, b.route.parent()
	return b.dense() && r.held || b.needed() || b.upstream() && r.joinDesired() ||
		p != nil && p.hop.iface == b.iface && p.upstream.any() && (r.shared || !r.upstream.any())
}

// receiveAssert offers the message to (S,G) first, and to (*,G) only if that has
// no state and gains none (§4.6.2).
func (i *iface) receiveAssert(from *neighbor, m wire.Assert) {
	c, theirs := inet.Channel{Source: m.Source, Group: m.Group}, claim{m.Metric, from.addr}
	all, mode := i.find(inet.AnySource(m.Group)), i.modeOf(m.Group)
	if mode == Bidir {
		return
	}
	if i.routable(c) && (i.find(c) != nil || all != nil && !m.Metric.RPT && i.hasRoom(c)) {
		b := i.route(c).branch(i)
		busy := b.assert != nil
		b.hearAssert(from, theirs)
		if busy || b.assert != nil {
			return
		}
	}
	if all != nil && m.Metric.RPT && mode == Sparse {
		all.branch(i).hearAssert(from, theirs)
	}
}

func (b *branch) hearAssert(from *neighbor, theirs claim) {
	switch a := b.assert; {
	case b.role() == AssertLoser && a.winner != from:
		if theirs.beats(a.claim) {
			b.loseAssert(from, theirs)
		}
	case theirs.RPT == b.route.wildcard && b.losesTo(theirs):
		if a != nil || b.trackingDesired() {
			b.loseAssert(from, theirs)
		}
	case b.role() == AssertLoser:
		b.endAssert()
	case b.couldAssert():
		b.winAssert()
	}
}

// hearData handles a packet that another router has forwarded onto the link.
func (b *branch) hearData() {
	switch all := b.parent(); {
	case b.role() != NoAssert:
	case b.couldAssert():
		b.winAssert()
	case b.route.shared && b.inherits() && all.couldAssert():
		// It names the source, so that a router on that source's tree answers.
		all.claimFor(b.route.source())
	}
}

// winAssert is the actions A1 and A3.
func (b *branch) winAssert() { b.claimFor(b.route.source()) }

func (b *branch) claimFor(source netip.Addr) {
	a := b.startAssert(nil, b.ownClaim())
	b.iface.send(wire.Assert{Group: b.route.group, Source: source, Metric: a.claim.Metric})
	b.iface.clock.Start(&a.timer, assertTime-assertOverrideInterval, b.winAssert)
}

// loseAssert is the actions A2 and A6.
func (b *branch) loseAssert(winner *neighbor, c claim) {
	b.iface.clock.Start(&b.startAssert(winner, c).timer, assertTime, b.endAssert)
	if b.dense() && !b.upstream() { // or the winner would flood the link for our sake
		b.iface.request(winner.addr, b.route.request(true))
	}
}

func (b *branch) startAssert(winner *neighbor, c claim) *assert {
	if b.assert == nil {
		b.assert = &assert{}
		b.iface.asserts++
	}
	b.assert.winner, b.assert.claim = winner, c
	b.route.unsettle()
	return b.assert
}

// endAssert is the action A5.
func (b *branch) endAssert() {
	if b.assert != nil {
		b.iface.clock.Stop(&b.assert.timer)
		b.assert = nil
		b.iface.asserts--
		b.route.unsettle()
	}
}

// reviewAsserts reports whether any has ended.
func (r *route) reviewAsserts(previous *iface) (ended bool) {
	for _, b := range r.branches {
		if b.assert == nil {
			continue
		}
		if b.iface == previous && !b.upstream() { // "RPF_interface stops being I"
			b.endAssert()
		}
		b.reviewAssert()
		ended = ended || b.assert == nil
	}
	return ended
}

// reviewAssert makes the transitions that a change of our own state calls for.
func (b *branch) reviewAssert() {
	switch role := b.role(); {
	case role == AssertWinner && (!b.couldAssert() || b.iface.removed):
		b.iface.send(wire.Assert{Group: b.route.group, Source: b.route.source(), Metric: wire.InfiniteMetric()}) // A4
		b.endAssert()
	case role == AssertWinner && b.assert.claim != b.ownClaim():
		b.winAssert() // so that a loser with a better route now need not wait
	case role == AssertLoser && (!b.trackingDesired() || !b.losesTo(b.assert.claim) || b.iface.removed):
		b.endAssert()
	}
}

// forgetAsserts follows the death or the restart of a winner.
func (i *iface) forgetAsserts(n *neighbor) {
	for b := range i.branches.All() {
		if b.assert != nil && b.assert.winner == n {
			b.endAssert()
		}
	}
}
