package pim

import (
	"math"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// State Refresh, which keeps Prunes in force so that a dense source is flooded only
// once: RFC 3973 §4.5.

// relayGap is RateLimit(S,G). It is shorter than any interval.
const relayGap = 500 * time.Millisecond

func (f *flood) originates() bool {
	r := f.route
	return r.flow != nil && r.origin.config.StateRefresh > 0 && (r.hop.direct || r.origin.path.Local)
}

func (f *flood) reviewRefresh() {
	if e := f.route.origin.Engine; !f.originates() {
		e.clock.Stop(&f.refresh)
	} else if !f.refresh.Running() || e.clock.Longer(&f.refresh, e.config.StateRefresh) {
		e.clock.Start(&f.refresh, e.config.StateRefresh, f.originate)
	}
}

func (f *flood) originate() {
	r := f.route
	r.unsettle()
	if !f.originates() {
		return
	}
	originator := r.source()
	if r.hop.iface != nil {
		originator = r.hop.iface.globalAddress()
	}
	f.refreshes++
	r.relay(wire.StateRefresh{
		Group: r.group, Source: r.source(), Originator: originator, MaskLen: uint8(originator.BitLen()), TTL: math.MaxUint8,
		PruneNow: f.refreshes%3 == 0, Interval: r.origin.config.StateRefresh,
	})
}

// relay is §4.5.1.
func (r *route) relay(m wire.StateRefresh) {
	for _, b := range r.branches {
		i := b.iface
		if !r.stands(i) || b.upstream() || b.lostAssert() {
			continue
		}
		m.Metric, m.Pruned, m.AssertOverride = b.ownClaim().Metric, b.pruned(), b.assert == nil
		i.send(m)
		if m.Pruned && i.everyNeighbor(func(n *neighbor) bool { return n.hello.StateRefresh != nil }) {
			i.hold(&b.pruning.expiry, b.pruning.holdTime, b.endPruning)
		}
	}
}

func (i *iface) receiveStateRefresh(from *neighbor, m wire.StateRefresh) {
	c := inet.Channel{Source: m.Source, Group: m.Group}
	if !i.routable(c) || !i.floodsGroup(c.Group) {
		i.drop(from.addr, inet.DropUnsupported)
		return
	}
	r := i.find(c)
	if (r == nil || r.flow == nil) && i.comesBy(c) {
		r = i.newFlow(c, i)
	}
	if r == nil || r.flow == nil {
		return
	}
	// It stands for an Assert, though we need none to name the neighbour that we would pick.
	if b := r.branch(i); b.assert != nil || from != r.hop.neighbor {
		m.Metric.RPT = false
		b.hearAssert(from, claim{m.Metric, from.addr})
		i.settle()
	}
	if from != r.rpfNeighbor(r.hop) {
		return
	}
	r.flow.vouched = true
	switch joined := r.upstream.has(from); {
	case joined && m.Pruned:
		i.clock.Lower(&r.upstream.timer, i.overrideDelay())
	case joined:
		r.acknowledged(from)
	case m.Pruned:
		r.flood.limitPrunes(from)
		r.unsettle()
	default:
		r.pruneUnwanted()
	}
	if now := i.clock.Now(); m.TTL > 1 && now >= r.flood.relayed.Add(relayGap) {
		m.TTL--
		r.flood.relayed = now
		r.relay(m)
	}
}
