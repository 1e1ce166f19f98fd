package pim

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/register"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Registers, at the DR and at the RP: RFC 7761 §4.4, with anycast RPs (RFC 4610).

// registerCrossing bounds the time from a Register-Stop to the last Register.
const registerCrossing = time.Second

// registerRP returns the RP if CouldRegister(S,G) holds, but for the Keepalive Timer.
func registerRP(r *route) netip.Addr {
	if !isFirstHop(r) {
		return netip.Addr{}
	}
	rps := r.tib().rps
	rp := r.rp()
	if _, peers := rps.Anycast(rp); rps.IsOurs(rp) && len(peers) == 0 {
		return netip.Addr{}
	}
	return rp
}

// isFirstHop reports whether it is for this router to tell the RP of a route's source.
func isFirstHop(r *route) bool {
	if r.wildcard {
		return false
	}
	return r.root.path.Local || r.hop.direct && r.hop.iface.feed.registers(r.source()) && r.root.resolved.attested
}

// registerState is Join before the first packet too, so that the dataplane catches that.
func registerState(r *route) register.State {
	switch {
	case r.flow != nil:
		return r.flow.register.State()
	case registerRP(r).IsValid():
		return register.Join
	default:
		return register.NoInfo
	}
}

func (f *flow) reviewRegister() {
	rp := registerRP(f.route)
	if rp != f.register.RP() {
		f.stoppedBy = nil
	}
	f.register.Update(f, rp)
}

// Clock is for the Register machine, as are the next two methods.
func (f *flow) Clock() *timing.Clock { return f.route.tib().clock }

func (f *flow) RegisterChanged() { f.route.mark() }

func (f *flow) SendNullRegister() { f.sendRegister(wire.NullRegister(f.route.channel())) }

// encapsulate registers a packet that came by an interface.
func (f *flow) encapsulate(by *iface, m wire.Register) {
	r := f.route
	if !r.root.path.Local && r.hop.iface != by {
		return
	}
	if f.register.State() == register.Join {
		f.sendRegister(m)
	}
	r.tib().msdp.notePacket(f, m.Packet)
}

func (f *flow) sendRegister(m wire.Register) {
	t := f.route.tib()
	rp := f.register.RP()
	if t.rps.IsOurs(rp) {
		t.copyToAnycastPeers(rp, m)
		return
	}
	f.registerStopped = !t.sendRegister(f.registerSource(), rp, m)
	if f.registerStopped && !m.Null { // as if the RP had refused it
		f.register.ReceiveStop(f)
	}
}

func (t *tib) copyToAnycastPeers(rp netip.Addr, m wire.Register) {
	self, peers := t.rps.Anycast(rp)
	for _, peer := range peers {
		t.sendRegister(self, peer, m)
	}
}

// registerSource prefers our address on the source's subnet. The RP must have a route to
// that, and a link-local address would get no answer. Nor might one of a feed's subnet,
// which often belongs to the other network.
func (f *flow) registerSource() netip.Addr {
	r := f.route
	if r.root.path.Local && !r.root.translated {
		return r.source()
	}
	if i := r.hop.iface; i != nil { // another timer of this instant may have moved it
		for _, p := range i.link.Prefixes {
			if p.Contains(r.source()) {
				return p.Addr()
			}
		}
		if inner := r.tib().local.lowestOff(i.link); inner.IsValid() {
			return inner
		}
	}
	return r.tib().local.lowest()
}

// receiveRegisterStop takes an unspecified source to mean all that are active (§4.4.1).
// Only the RP may send one (§6.2), or another member of our anycast set.
func (t *tib) receiveRegisterStop(from netip.Addr, m wire.RegisterStop) error {
	rp := t.rps.Of(m.Group)
	_, peers := t.rps.Anycast(rp)
	if from != rp && !t.isAnycastMember(from) {
		return inet.DropWrongRP
	}
	routes := t.groups.Get(m.Group)
	if !m.Source.IsUnspecified() {
		routes = []*route{t.find(inet.Channel{Source: m.Source, Group: m.Group})}
	}
	for _, r := range routes {
		if r != nil && r.flow != nil {
			r.flow.receiveRegisterStop(from, peers)
		}
	}
	return nil
}

// isAnycastMember reports whether an address is that of a router which shares some RP's.
func (t *tib) isAnycastMember(addr netip.Addr) bool {
	return slices.ContainsFunc(t.config.StaticRPs, func(rp StaticRP) bool { return slices.Contains(rp.Anycast, addr) })
}

func (f *flow) receiveRegisterStop(from netip.Addr, peers []netip.Addr) {
	if slices.Contains(peers, from) && !slices.Contains(f.stoppedBy, from) {
		f.stoppedBy = append(f.stoppedBy, from)
	}
	if f.register.State() != register.Join || f.peersAreServed(peers) {
		f.register.ReceiveStop(f)
	}
}

// peersAreServed holds a Register-Stop back until the other anycast RPs have the stream
// or do not want it. Their listeners would otherwise miss its start.
func (f *flow) peersAreServed(peers []netip.Addr) bool {
	return len(f.stoppedBy) >= len(peers) || f.Clock().Now().Sub(f.since) > f.route.tib().config.SwitchTimeout
}

// receiveRegister is §4.4.2. An RP always moves a source to its own tree.
func (t *tib) receiveRegister(d inet.Datagram, m wire.Register) error {
	c := m.Channel()
	if !t.routable(c) {
		return inet.DropBadAddress
	}
	sendStop := func() { t.out.SendUnicast(d.Dst, d.Src, wire.RegisterStop{Group: c.Group, Source: c.Source}) }
	rp := t.rps.Of(c.Group)
	_, peers := t.rps.Anycast(rp)
	fromPeer := slices.Contains(peers, d.Src)
	r, err := t.admitRegister(d, c, fromPeer)
	if errors.Is(err, inet.DropWrongRP) && t.reachability.expectsRegisters(d.Dst) {
		return err
	}
	if err != nil {
		sendStop()
		return err
	}
	if fromPeer {
		peers = nil
	} else {
		t.copyToAnycastPeers(rp, m)
	}

	f := r.flow
	f.acceptRegister(d.Src, m)
	// To a listener who has just come, the last few Registers would be a false start.
	if !m.Null && r.takesFrom(t.tunnel) && t.clock.Now() >= f.refusedUntil {
		t.out.Decapsulated = append(t.out.Decapsulated, m)
	}
	desired := r.joinDesired()
	if (r.sptBit || !desired) && (m.Null || f.peersAreServed(peers)) {
		sendStop()
		if !m.Null && !desired {
			f.refusedUntil = t.clock.Now().Add(registerCrossing)
		}
	}
	return nil
}

// admitRegister returns the route of a Register's source, with a flow.
func (t *tib) admitRegister(d inet.Datagram, c inet.Channel, fromPeer bool) (*route, error) {
	rp := t.rps.Of(c.Group)
	if !t.isRPOf(c.Group) || d.Dst != rp && !fromPeer {
		return nil, inet.DropWrongRP
	}
	if err := t.screenRegister(d.Src, c); err != nil {
		return nil, err
	}
	t.freshen(c)
	r := t.obtainFlow(c, t.tunnel)
	if r == nil {
		return nil, inet.DropLimit
	}
	return r, nil
}
