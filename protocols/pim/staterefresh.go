package pim

import (
	"math"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// State Refresh, which keeps Prunes in force so that a dense source is flooded only once:
// RFC 3973 §4.5.

// refreshRateLimit is RateLimit(S,G). It is shorter than any interval.
const refreshRateLimit = 500 * time.Millisecond

// isOriginator is the state Originator of §4.5.2.
func (f *flood) isOriginator() bool {
	r := f.route
	return r.flow != nil && r.tib().config.StateRefresh > 0 && (r.hop.direct || r.root.path.Local)
}

func (f *flood) reviewOriginator() {
	t := f.route.tib()
	interval := t.config.StateRefresh
	switch {
	case !f.isOriginator():
		t.clock.Stop(&f.refreshTimer)
	case !f.refreshTimer.Running(), t.clock.Longer(&f.refreshTimer, interval):
		t.clock.Start(&f.refreshTimer, interval, f.originate)
	}
}

func (f *flood) originate() {
	r := f.route
	r.mark() // which sets the timer again
	if !f.isOriginator() {
		return
	}
	originator := r.source()
	if r.hop.iface != nil {
		originator = r.hop.iface.globalAddress()
	}
	f.originated++
	f.relay(wire.StateRefresh{
		Group:      r.group,
		Source:     r.source(),
		Originator: originator,
		MaskLen:    uint8(originator.BitLen()),
		TTL:        math.MaxUint8,
		PruneNow:   f.originated%3 == 0,
		Interval:   r.tib().config.StateRefresh,
	})
}

// relay is §4.5.1.
func (f *flood) relay(m wire.StateRefresh) {
	for _, d := range f.route.downstream {
		if !f.route.forwardsUnasked(d.iface) || d.isUpstream() || d.lostAssert() {
			continue
		}
		m.Metric = d.AssertMetric().Metric
		m.Pruned = d.pruned()
		m.AssertOverride = d.assert.State() == assert.NoInfo
		d.iface.send(m)
		if d.iface.everyPeer(func(p *peer) bool { return p.Hello.StateRefresh != nil }) {
			d.prune.SentStateRefresh(d)
		}
	}
}

func (p *peer) receiveStateRefresh(m wire.StateRefresh) error {
	i := p.iface
	t := i.tib
	c := inet.Channel{Source: m.Source, Group: m.Group}
	if !t.routable(c) || !i.floods(c.Group) {
		return inet.DropUnsupported
	}
	t.freshen(c)
	r := t.find(c)
	if (r == nil || r.flow == nil) && t.roots.peek(c.Source, c.Group).hop.iface == i {
		r = t.obtainFlow(c, i)
	}
	if r != nil && r.flow != nil {
		r.flood.receiveStateRefresh(p, m)
	}
	return nil
}

func (f *flood) receiveStateRefresh(from *peer, m wire.StateRefresh) {
	r := f.route
	t := r.tib()
	// It stands for an Assert, though we need none to name the neighbour that we would pick.
	d := r.obtainOn(from.iface)
	if d.assert.State() != assert.NoInfo || from != r.hop.neighbor {
		m.Metric.RPT = false
		d.receiveAssert(from, m.Metric)
		t.reviewMarked()
	}
	if from != r.rpfNeighbor(r.hop) {
		return
	}
	r.flow.refreshed = true
	f.graft.ReceiveStateRefresh(from, m.Pruned, from.iface.hello.OverrideDelay)
	if m.TTL > 1 && !r.barredBy(from.iface) && t.clock.Now() >= f.lastRelayed.Add(refreshRateLimit) {
		m.TTL--
		f.lastRelayed = t.clock.Now()
		f.relay(m)
	}
}
