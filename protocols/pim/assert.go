package pim

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/backup"
	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The macros of the Assert machines, and their events: RFC 7761 §4.6, RFC 3973 §4.6.

func (d *downstream) AssertMetric() assert.Metric {
	metric := d.route.root.resolved.metric
	switch {
	case d.backup.State().Claims():
		metric = d.backup.Metric()
	case d.iface.tib.config.Drained:
		metric = lastResort()
	case d.iface.settings.Standby:
		metric = backup.Ordinary(metric)
	}
	metric.RPT = d.route.wildcard
	return assert.Metric{Metric: metric, Addr: d.iface.link.Addr}
}

// CouldAssert counts an interface that is asked for the source by name even before the
// SPT bit is set, since we forward on that already.
func (d *downstream) CouldAssert() bool {
	r := d.route
	if !d.iface.hello.Speaks() || d.isUpstream() {
		return false
	}
	if d.backup.State().Claims() {
		return true
	}
	if d.dense() { // RFC 3973 §4.6.4: a winner stays one while it is pruned
		return r.flow != nil && (r.hop.leadsOn() || r.root.path.Local)
	}
	if !d.requested() && (r.onRPT() || !d.requestedAsAny()) {
		return false
	}
	return r.wildcard || carriesData(r)
}

// carriesData reports whether a route has had data since it last joined, and has somewhere
// to get more. Few routes are ever asked, so it reads the counter, and no first packet has
// to be reported.
func carriesData(r *route) bool {
	r.hadData = r.hadData || uint32(r.packets()) != r.packetsAtJoin
	return r.hadData && (r.hop.iface != nil || r.onRPT() || r.root.path.Local)
}

// isUpstream reports whether it is an incoming interface of the route, or is to become one.
func (d *downstream) isUpstream() bool {
	return d.iface == d.route.hop.iface || d.route.takesFrom(d.iface)
}

func (d *downstream) AssertTrackingDesired() bool {
	r := d.route
	if d.dense() && r.inUse || d.requested() || d.requestedAsAny() || d.isUpstream() && r.joinDesired() {
		return true
	}
	if d.backsUp() || d.backsUpAsAny() {
		return true
	}
	all := r.parent()
	return all != nil && all.hop.iface == d.iface && all.joined() && (r.onRPT() || !r.joined())
}

func (d *downstream) SendAssert(source netip.Addr, m wire.Metric) {
	d.iface.send(wire.Assert{Group: d.route.group, Source: cmp.Or(source, d.route.source()), Metric: m})
}

func (d *downstream) AssertChanged(previous assert.State) {
	d.route.mark()
	switch {
	case previous == assert.NoInfo:
		d.iface.tib.asserts++
	case d.assert.State() == assert.NoInfo:
		d.iface.tib.asserts--
	}
	if previous == assert.Winner {
		d.iface.wonAsserts--
	}
	if d.assert.State() == assert.Winner {
		d.iface.wonAsserts++
	}
}

// assertWinner returns the neighbour to which we have lost, or nil.
func (d *downstream) assertWinner() *peer {
	if d.assert.State() != assert.Loser {
		return nil
	}
	return d.iface.peers[d.assert.Winner().Addr]
}

// receiveAssert offers the message to (S,G) first, and to (*,G) only if that has no
// Assert state and gains none (§4.6.2).
func (p *peer) receiveAssert(m wire.Assert) {
	i := p.iface
	t := i.tib
	c := inet.Channel{Source: m.Source, Group: m.Group}
	mode := t.modeOf(m.Group)
	if mode == Bidir {
		return
	}
	t.freshen(c)

	all := t.find(inet.AnySource(m.Group))
	if t.routable(c) && (t.find(c) != nil || all != nil && !m.Metric.RPT && t.admits(c, i)) {
		d := t.obtain(c).obtainOn(i)
		before := d.assert.State()
		d.receiveAssert(p, m.Metric)
		if before != assert.NoInfo || d.assert.State() != assert.NoInfo {
			return
		}
	}
	if all != nil && m.Metric.RPT && mode == Sparse {
		all.obtainOn(i).receiveAssert(p, m.Metric)
	}
}

func (d *downstream) receiveAssert(from *peer, m wire.Metric) {
	if m != wire.InfiniteMetric() && !d.backup.ReceiveAssert(backupActions{d}, m) {
		return
	}
	lost := d.assert.ReceiveAssert(d, assert.Metric{Metric: m, Addr: from.Addr})
	if lost && d.iface.tib.config.Drained && wasForwarding(d) && !d.backup.State().Covers() {
		d.backup.Relieve(backupActions{d})
	}
	if lost && d.dense() && !d.isUpstream() { // or the winner would flood the link for our sake
		from.request(d.route.request(outbox.Prune))
	}
}

// receiveData handles a packet that another router has forwarded onto the link.
func (d *downstream) receiveData() {
	// It has not heeded the Assert that we won, so it may not know us: two halves of a LAN have met.
	if hasWonAssert(d) || hasWonAssert(d.parent()) {
		d.iface.hello.Prompt()
	}
	source := d.route.source()
	d.assert.ReceiveData(d, source)
	if d.assert.State() == assert.NoInfo && d.route.onRPT() && d.requestedAsAny() {
		all := d.parent()
		all.assert.ReceiveData(all, source)
	}
}

func hasWonAssert(d *downstream) bool { return d != nil && d.assert.State() == assert.Winner }

// remindOfAssert has the winner speak up, for a neighbour that has missed it (RFC 3973 §4.6.4).
func (d *downstream) remindOfAssert() {
	if d.lostAssert() {
		d.SendAssert(d.route.source(), d.AssertMetric().Metric)
	}
}

// reviewAsserts follows a route's macros, and reports whether any Assert has ended.
func reviewAsserts(r *route, previousRPF *iface) (ended bool) {
	for _, d := range r.downstream {
		if d.assert.State() == assert.NoInfo {
			continue
		}
		if d.iface == previousRPF && !d.isUpstream() { // "RPF_interface stops being I"
			d.assert.Clear(d)
		}
		d.assert.Review(d)
		ended = ended || d.assert.State() == assert.NoInfo
	}
	return ended
}
