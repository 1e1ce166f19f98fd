package pim

import (
	"net/netip"
	"reflect"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// An iface is the protocol on one interface.
type iface struct {
	*Engine

	link     engine.Link
	settings InterfaceConfig

	generationID uint32
	helloTimer   timer.Timer
	helloOwed    bool // some neighbour may not know us yet
	unannounced  bool // we have restarted, and kept the generation ID
	neighbors    map[netip.Addr]*neighbor
	election
	// Whether every neighbour can read join attributes, and whether each reports LHRs.
	attributes, allReport bool

	branches     slots.Set[*branch]
	joinedGroups int
	hints        map[netip.Addr]engine.Hints // by group
	needs        map[netip.Addr]qos.Request  // likewise
	outbox       map[netip.Addr][]request    // by upstream neighbour

	counters         Counters
	changed, removed bool
}

func (i *iface) speaks() bool { return i.link.Up() && !i.settings.Passive }

// update brings the interface in line with its link and settings, and disturbs
// nothing that is the same.
func (i *iface) update(link engine.Link, settings InterfaceConfig) {
	oldLink, old, spoke := i.link, i.settings, i.speaks()
	if reflect.DeepEqual(link, oldLink) && reflect.DeepEqual(settings, old) {
		return
	}
	if spoke && link.Up() && settings.Passive {
		i.sendGoodbye(oldLink.Addr)
	}
	i.link, i.settings = link, settings
	if settings.Dense != old.Dense {
		i.countDense(settings.Dense)
		i.rejoin(nil, 0)
	}
	switch {
	case !i.speaks():
		i.stop()
	case !spoke:
		i.startWaiting()
		i.startHellos()
	case link.Addr != oldLink.Addr:
		// RFC 7761 §4.3.1, but the new address first: a neighbour that finds
		// itself alone for a moment would drop our joins.
		if i.dr == oldLink.Addr {
			i.dr = link.Addr
		}
		i.startHellos()
		i.sendGoodbye(oldLink.Addr)
		i.rejoin(nil, 0)
	default:
		i.sendHello()
		if settings.JoinPruneInterval != old.JoinPruneInterval {
			i.rejoin(nil, 0)
		}
	}
	if spoke && settings.StickyDR && settings.Election != old.Election {
		i.callElection()
	}
	i.applyFilters()
	i.neighborsChanged()
}

func (e *Engine) countDense(more bool) {
	if more {
		e.denseLinks++
	} else {
		e.denseLinks--
	}
	e.stateChanged = true
	e.unsettleAll(false)
}

// applyFilters drops what the settings no longer allow.
func (i *iface) applyFilters() {
	for _, addr := range addrset.Keys(i.neighbors) {
		if !i.settings.Neighbors.Admits(addr) {
			i.forget(i.neighbors[addr])
		}
	}
	for b := range i.branches.All() {
		b.route.unsettle()
		if !i.admitsJoin(b.route.channel()) {
			b.endJoin()
		}
	}
}

// withdraw takes the interface out of every route.
func (i *iface) withdraw() {
	i.removed = true
	delete(i.ifaces, i.link.Name)
	if i.settings.Dense {
		i.countDense(false)
	}
	for b := range i.branches.All() {
		b.want = engine.Indifferent
		b.endJoin()
	}
	i.resolveOrigins()
	i.touch()
}

// stop forgets all that neighbours have said.
func (i *iface) stop() {
	i.clock.Stop(&i.helloTimer)
	i.resetElection()
	for _, addr := range addrset.Keys(i.neighbors) {
		i.forget(i.neighbors[addr])
	}
	for b := range i.branches.All() {
		b.endAssert()
	}
	i.outbox = nil
}

func (i *iface) receive(d inet.Datagram) {
	m, err := i.check(d)
	if err != nil {
		i.drop(d.Src, engine.DropReason(err))
		return
	}
	i.counters.Received.count(m.Type())
	i.touch()
	switch m := m.(type) {
	case wire.Hello:
		i.receiveHello(d.Src, m)
	case wire.JoinPrune:
		i.receiveJoinPrune(i.neighbors[d.Src], m)
	case wire.Assert:
		i.receiveAssert(i.neighbors[d.Src], m)
	case wire.Bootstrap:
		i.receiveBootstrap(i.neighbors[d.Src], m)
	case wire.Graft:
		i.receiveGraft(i.neighbors[d.Src], m)
	case wire.GraftAck:
		i.receiveGraftAck(i.neighbors[d.Src], m)
	case wire.StateRefresh:
		i.receiveStateRefresh(i.neighbors[d.Src], m)
	case wire.Election:
		i.receiveElection(i.neighbors[d.Src], m)
	default:
		i.drop(d.Src, inet.DropDestination)
	}
}

// check decodes a packet. Its destination proves that it came from the link. Grafts
// are unicast, and have only their interface and their sender to show for that.
func (i *iface) check(d inet.Datagram) (wire.Message, error) {
	m, err := wire.Decode(d)
	switch {
	case err != nil:
		return nil, err
	case d.Dst != wire.AllRouters(i.family) && (!i.link.Owns(d.Dst) || m.Type() != wire.TypeGraft && m.Type() != wire.TypeGraftAck):
		return nil, inet.DropDestination
	case !d.Src.IsLinkLocalUnicast() && (d.Src.Is6() || !d.Src.IsGlobalUnicast()), d.Src.Is4In6():
		return nil, inet.DropSource
	case m.Type() != wire.TypeHello && i.neighbors[d.Src] == nil: // §4.5, §4.6
		return nil, inet.DropNotNeighbor
	}
	return m, nil
}

// routable reports whether a neighbour may name a channel.
func (e *Engine) routable(c inet.Channel) bool {
	return inet.FamilyOf(c.Group) == e.family && inet.IsRoutableGroup(c.Group) && !e.config.Proxied.Contains(c.Group) &&
		inet.FamilyOf(c.Source) == e.family && inet.IsRoutableSource(c.Source)
}

// send sends a message, after the Hello without which it would be ignored (§4.3.1).
func (i *iface) send(m wire.Message) { i.sendTo(wire.AllRouters(i.family), m) }

func (i *iface) sendTo(to netip.Addr, m wire.Message) {
	if !i.speaks() {
		return
	}
	if i.helloOwed {
		i.sendHello()
	}
	i.transmit(i.link.Addr, to, m)
}

func (i *iface) sendFrom(from netip.Addr, m wire.Message) {
	i.transmit(from, wire.AllRouters(i.family), m)
}

func (i *iface) transmit(from, to netip.Addr, m wire.Message) {
	i.out.Packets = append(i.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.EncodeOnLink(from, to, m)})
	i.counters.Sent.count(m.Type())
	i.touch()
}

func (i *iface) drop(from netip.Addr, reason inet.Drop) {
	i.counters.Drops[reason]++
	i.out.Complaints = append(i.out.Complaints, engine.Complaint{Interface: i.link.Name, From: from, Err: reason})
	i.touch()
}

// touch notes that the interface has state to publish or requests to send.
func (i *iface) touch() {
	if !i.changed {
		i.changed = true
		i.changedIfaces = append(i.changedIfaces, i)
	}
}

// random returns a duration from zero to limit.
func (e *Engine) random(limit time.Duration) time.Duration {
	return time.Duration(e.rand.Int64N(int64(limit) + 1))
}

// hold runs a timer for a hold time from the wire.
func (e *Engine) hold(t *timer.Timer, d time.Duration, expire func()) {
	if d == wire.Forever {
		e.clock.StartAt(t, engine.Never, expire)
	} else {
		e.clock.Start(t, d, expire)
	}
}
