package pim

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/lhr"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// What the coming and going of neighbours means for the routes.

// A peer is a neighbour as the routes see it. They may point to it for a while after it
// is gone.
type peer struct {
	*neighbor.Neighbor

	iface *iface
	gone  bool
	quota lhr.Quota

	// When these last happened. See catchup.go.
	startedAt, rejoinAt epoch
	rejoinBy            engine.Instant
}

func (p *peer) name() Neighbor { return Neighbor{p.iface.link.Name, p.Addr} }

// common returns the extensions for which the neighbour has the same numbers as we.
func (p *peer) common() (x wire.Extensions) {
	ours, theirs := p.iface.tib.config.extensions(), p.Extensions
	if ours.LHR == theirs.LHR {
		x.LHR = ours.LHR
	}
	if ours.QoS == theirs.QoS && ours.Failure == theirs.Failure {
		x.QoS = ours.QoS
		x.Failure = ours.Failure
	}
	return x
}

func (p *peer) hasExtension() bool { return p.common() != wire.Extensions{} }

// rejoin has every Join to the neighbour repeated within some time.
func (p *peer) rejoin(delay time.Duration) {
	t := p.iface.tib
	p.rejoinAt = t.sweeps.nextEpoch()
	p.rejoinBy = t.clock.Now().Add(delay)
	t.sweeps.joins(p.iface)
}

func (i *iface) rejoinAll() {
	for _, p := range i.peers {
		p.rejoin(0)
	}
}

// peerAt is NBR(I, addr). It returns nil if there is none.
func (i *iface) peerAt(addr netip.Addr) *peer { return i.peers[i.hello.Primary(addr)] }

// solePeer returns nil unless there is exactly one.
func (i *iface) solePeer() *peer {
	if len(i.peers) == 1 {
		for _, p := range i.peers {
			return p
		}
	}
	return nil
}

func (i *iface) everyPeer(holds func(*peer) bool) bool {
	for _, p := range i.peers {
		if !holds(p) {
			return false
		}
	}
	return true
}

// followTopology follows a change of the link, or of who is on it.
func (i *iface) followTopology() {
	if i.removed {
		return
	}
	i.tib.rpas.stale = true
	i.feed.reviewRegistrars()
	i.tib.sweeps.nextHops(i)
	i.tib.sweeps.floods()
	i.followOptions()
}

// followOptions follows a change of the join attributes that the neighbours can read.
func (i *iface) followOptions() {
	i.allReadAttributes = i.everyPeer(func(p *peer) bool { return p.Hello.JoinAttributes })
	i.allSendLHRs = i.everyPeer(func(p *peer) bool { return p.common().LHR != 0 })
	i.touch()
	if i.tib.extended > 0 {
		i.tib.sweeps.downstream(i)
		i.tib.sweeps.upstream(i)
	}
}

// welcome tells a neighbour that is new, or has restarted, what it would otherwise wait for.
func (i *iface) welcome(p *peer) {
	sweeps := &i.tib.sweeps
	p.startedAt = sweeps.nextEpoch()
	i.refloodAt = p.startedAt
	sweeps.floods()
	if i.tib.asserts > 0 { // it knows neither those that it had won, nor ours
		sweeps.downstream(i)
	}
	i.tib.rpas.announceOn(i)
	i.sendStoredBootstraps()
}

// helloEvents is the [neighbor.Owner] of an interface's Hello protocol.
type helloEvents struct{ iface *iface }

func (h helloEvents) SendHello(from netip.Addr, m wire.Hello) {
	h.iface.transmit(from, wire.AllRouters(h.iface.tib.family), m)
}

func (h helloEvents) NeighborUp(n *neighbor.Neighbor) {
	i := h.iface
	p := &peer{Neighbor: n, iface: i, quota: i.tib.lhrPool.NewQuota()}
	i.peers[n.Addr] = p
	i.followTopology()
	i.followStatus(wire.Status{}, n.Status)
	i.reviewWatch()
	i.welcome(p)
}

func (h helloEvents) NeighborRestarted(n *neighbor.Neighbor) {
	i := h.iface
	p := i.peers[n.Addr]
	p.rejoin(i.hello.OverrideDelay())
	i.followOptions()
	i.welcome(p)
}

func (h helloEvents) NeighborDown(n *neighbor.Neighbor) {
	i := h.iface
	p := i.peers[n.Addr]
	p.gone = true
	delete(i.peers, n.Addr)
	i.followStatus(n.Status, wire.Status{})
	if i.removed {
		return
	}
	i.followTopology()

	deserted := len(i.peers) == 0 // nobody is left to want the streams
	if deserted {
		i.desertedAt = i.tib.sweeps.nextEpoch()
		i.hearing.Deserted(hearingEvents{i})
	}
	if deserted && i.joinedGroups > 0 || i.tib.asserts > 0 || p.quota.Used() > 0 {
		i.tib.sweeps.downstream(i)
	}
}

func (h helloEvents) Status() wire.Status {
	h.iface.sentStatus = h.iface.status()
	return h.iface.sentStatus
}

func (h helloEvents) StatusChanged(n *neighbor.Neighbor, previous wire.Status) {
	h.iface.followStatus(previous, n.Status)
}

func (h helloEvents) AddressesChanged() { h.iface.followTopology() }

func (h helloEvents) OptionsChanged(n *neighbor.Neighbor) {
	h.iface.followOptions()
	h.iface.peers[n.Addr].rejoin(0) // it has kept no attributes of our Joins so far
}

func (h helloEvents) ElectionHeld() {
	i := h.iface
	i.touch()
	if i.isDR != i.hello.IsDR() && !i.removed {
		i.isDR = !i.isDR
		if !i.isDR {
			i.resign()
		}
		i.tib.sweeps.downstream(i)
		i.tib.sweeps.connectedSources(i) // for their Registers
	}
	i.feed.reviewRegistrars()
}
