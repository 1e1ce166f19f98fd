package pim

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Checking packets, and handing their messages to the parts that they concern.

func (i *iface) receive(d inet.Datagram) {
	if i.isFailureMessage(d) {
		if err := i.receiveFailure(d); err != nil {
			i.drop(d.Src, engine.DropReason(err))
		}
		return
	}
	m, err := i.decode(d)
	if errors.Is(err, inet.DropNotNeighbor) { // two halves of a LAN have met, or we lost it alone
		i.hello.Solicit(d.Src)
	}
	if err == nil {
		i.hearing.ReceiveMessage(hearingEvents{i})
		i.counters.Received.count(m.Type())
		i.note(changeBy(m.Type()))
		err = i.dispatch(d, m)
	}
	if err != nil {
		i.drop(d.Src, engine.DropReason(err))
	}
}

// decode checks a packet from the link. Its destination proves that it came from there.
// Grafts are unicast, and have only their interface and their sender to show for that.
func (i *iface) decode(d inet.Datagram) (wire.Message, error) {
	m, err := wire.Decode(d)
	if err != nil {
		return nil, err
	}
	graftToUs := (m.Type() == wire.TypeGraft || m.Type() == wire.TypeGraftAck) && i.link.Owns(d.Dst)
	validSource := !d.Src.Is4In6() && (d.Src.IsLinkLocalUnicast() || d.Src.Is4() && d.Src.IsGlobalUnicast())
	switch {
	case d.Dst != wire.AllRouters(i.tib.family) && !graftToUs:
		return nil, inet.DropDestination
	case !validSource:
		return nil, inet.DropSource
	case !i.belongsOnLink(d.Src, m):
		return nil, inet.DropOffSubnet
	case m.Type() != wire.TypeHello && i.peers[d.Src] == nil: // RFC 7761 §4.5, §4.6
		return nil, inet.DropNotNeighbor
	}
	return m, nil
}

// belongsOnLink checks a message's sender against the link's subnets. A router on several
// subnets may send from one that we lack, so its Hello's other addresses count too.
func (i *iface) belongsOnLink(from netip.Addr, m wire.Message) bool {
	trusted := func(a netip.Addr) bool {
		return inet.FamilyOf(a) == i.tib.family && i.link.Trusts(a, i.settings.OffSubnet)
	}
	hello, isHello := m.(wire.Hello)
	isNeighbor := i.peers[from] != nil
	switch {
	case trusted(from):
		return true
	case isHello && hello.HoldTime > 0:
		return slices.ContainsFunc(hello.Addresses, trusted)
	default:
		return isNeighbor
	}
}

func (i *iface) dispatch(d inet.Datagram, m wire.Message) error {
	from := i.peers[d.Src]
	switch m := m.(type) {
	case wire.Hello:
		return i.hello.ReceiveHello(d.Src, m)
	case wire.Bootstrap:
		return from.receiveBootstrap(m)
	case wire.StateRefresh:
		return from.receiveStateRefresh(m)
	case wire.JoinPrune:
		from.receiveJoinPrune(m)
	case wire.Assert:
		from.receiveAssert(m)
	case wire.Graft:
		from.receiveGraft(m)
	case wire.GraftAck:
		from.receiveGraftAck(m)
	case wire.Election:
		from.receiveElection(m)
	default:
		return inet.DropDestination
	}
	return nil
}

func (e *Engine) receiveUnicast(d inet.Datagram) error {
	switch {
	case e.config.QoS.Enabled && wire.HasType(d, e.config.QoS.FailureType):
		return e.receiveFailure(d)
	case wire.HasType(d, wire.TypeGraft), wire.HasType(d, wire.TypeGraftAck):
		return nil // Receive gets them too, with their interface
	}
	m, err := wire.Decode(d)
	if err != nil {
		return err
	}
	if !inet.IsRoutableSource(d.Src) {
		return inet.DropSource
	}
	e.out.global().Received.count(m.Type())
	switch m := m.(type) {
	case wire.Register:
		return e.tib.receiveRegister(d, m)
	case wire.RegisterStop:
		e.tib.reachability.anycast.Receive(d.Src, m)
		return e.tib.receiveRegisterStop(d.Src, m)
	case wire.CandidateRP:
		screened, crosses := e.tib.screenCandidate(d.Src, m, forwarding.Inbound)
		if !crosses {
			return nil
		}
		return e.bsr.ReceiveCandidate(screened)
	default:
		return inet.DropDestination
	}
}

func (e *Engine) receiveFailure(d inet.Datagram) error {
	m, err := wire.DecodeFailure(d)
	switch {
	case err != nil:
		return err
	case m.HopByHop:
		return nil // Receive gets it too, with its interface
	case !inet.IsRoutableSource(d.Src) || e.local.all[m.Link]:
		return inet.DropSource
	case !e.config.QoS.allows(d.Src):
		return inet.DropFiltered
	}
	if err := e.failures.Receive(d.Src, m); err != nil {
		return err
	}
	e.out.global().NoticesReceived++
	return nil
}

func (p *peer) receiveBootstrap(m wire.Bootstrap) error {
	i := p.iface
	if i.settings.BSRBorder {
		return inet.DropFiltered
	}
	m, crosses := screenBootstrap(i, m, forwarding.Inbound)
	if !crosses {
		return nil
	}
	return i.bsr.ReceiveBootstrap(m, func() bool {
		isSender := func(h hop) bool { return h.iface == i && (h.neighbor == p || h.direct && i.peerAt(m.BSR) == p) }
		path := i.tib.roots.peek(m.BSR, m.BSR)
		return isSender(path.hop) || isSender(path.best) // a drained router still floods
	})
}

// bootstrapNetwork carries the messages of the bootstrap router.
type bootstrapNetwork struct{ engine *Engine }

func (n bootstrapNetwork) SendUnicast(from, to netip.Addr, m wire.Message) {
	crosses := true
	if candidate, is := m.(wire.CandidateRP); is {
		m, crosses = n.engine.tib.screenCandidate(to, candidate, forwarding.Outbound)
	}
	if crosses {
		n.engine.out.SendUnicast(from, to, m)
	}
}

func (n bootstrapNetwork) Flood(m wire.Bootstrap) {
	for _, i := range n.engine.interfaces.sorted() {
		i.sendBootstrap(m)
	}
}

func (i *iface) sendBootstrap(m wire.Bootstrap) {
	if len(i.peers) == 0 || i.settings.BSRBorder {
		return
	}
	m, crosses := screenBootstrap(i, m, forwarding.Outbound)
	if crosses {
		for _, fragment := range m.Pack(i.link.MTU) {
			i.send(fragment)
		}
	}
}
