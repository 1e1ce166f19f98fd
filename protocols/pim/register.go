package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Registers, at the DR and at the RP: RFC 7761 §4.4, with anycast RPs (RFC 4610).

// RegisterState is the state of the DR's machine.
type RegisterState uint8

// The states of §4.4.1.
const (
	NotRegistering RegisterState = iota
	Registering                  // Join
	Probing                      // Join-Pending
	Suppressed                   // Prune
)

// registerCrossing bounds the time from a Register-Stop to the last Register.
const registerCrossing = time.Second

type register struct {
	state RegisterState
	rp    netip.Addr
	timer timer.Timer
	// stoppedBy lists the anycast peers that need no more Registers.
	stoppedBy []netip.Addr
}

// registersTo is CouldRegister, less the Keepalive Timer. It returns the RP.
func (r *route) registersTo() netip.Addr {
	e := r.origin.Engine
	if firstHop := r.origin.path.Local || r.hop.direct && r.hop.iface.isDR(); r.wildcard || !firstHop {
		return netip.Addr{}
	}
	rp := e.rpOf(r.group)
	if _, peers := e.anycast(rp); e.own[rp] && len(peers) == 0 {
		return netip.Addr{}
	}
	return rp
}

// registerState says Registering before the first packet too, so as to catch it.
func (r *route) registerState() RegisterState {
	switch {
	case r.flow != nil:
		return r.flow.state
	case r.registersTo().IsValid():
		return Registering
	}
	return NotRegistering
}

func (r *route) reviewRegister() {
	if r.flow == nil {
		return
	}
	if m, rp := &r.flow.register, r.registersTo(); rp != m.rp {
		r.origin.clock.Stop(&m.timer)
		*m = (register{rp: rp})
		if rp.IsValid() {
			m.state = Registering
		}
	}
}

// Encapsulate sends a packet that came by an interface to the RP, if its source
// is being registered. The packet must be ready for a wire, and one hop older.
func (e *Engine) Encapsulate(now engine.Instant, name string, packet []byte) {
	e.clock.Tick(now)
	m := wire.Register{Packet: packet}
	if c := m.Channel(); e.routable(c) {
		if r := e.find(c); r != nil && r.flow != nil && r.flow.state == Registering && (r.origin.path.Local || r.hop.iface == e.ifaces[name]) {
			r.sendRegister(m)
		}
	}
}

func (r *route) sendRegister(m wire.Register) {
	e, rp := r.origin.Engine, r.flow.rp
	if !e.own[rp] {
		e.sendUnicast(r.registerSource(), rp, m)
		return
	}
	self, peers := e.anycast(rp)
	for _, peer := range peers {
		e.sendUnicast(self, peer, m)
	}
}

// registerSource prefers our address on the source's subnet. The RP must have a
// route to that, and a link-local address would get no answer.
func (r *route) registerSource() netip.Addr {
	if r.origin.path.Local {
		return r.source()
	}
	if i := r.hop.iface; i != nil { // another timer of this instant may have moved it
		for _, p := range i.link.Prefixes {
			if p.Contains(r.source()) {
				return p.Addr()
			}
		}
	}
	return r.origin.lowestAddress()
}

func (e *Engine) receiveRegisterStop(from netip.Addr, m wire.RegisterStop) {
	routes := e.groups.Get(m.Group)
	if !m.Source.IsUnspecified() {
		routes = []*route{e.find(inet.Channel{Source: m.Source, Group: m.Group})}
	}
	rp := e.rpOf(m.Group)
	_, peers := e.anycast(rp)
	for _, r := range routes {
		if r == nil || r.flow == nil {
			continue
		}
		f := r.flow
		if slices.Contains(peers, from) && !slices.Contains(f.stoppedBy, from) {
			f.stoppedBy = append(f.stoppedBy, from)
		}
		if f.state == Probing || f.state == Registering && r.peersAreServed(peers) {
			r.suppress(registerSuppression/2 + e.random(registerSuppression) - registerProbe)
		}
	}
}

func (r *route) suppress(d time.Duration) {
	r.flow.state = Suppressed
	r.origin.clock.Start(&r.flow.register.timer, d, r.probe)
	r.unsettle()
}

// peersAreServed holds a Register-Stop back until the other anycast RPs have the
// stream or do not want it. Their listeners would otherwise miss its start.
func (r *route) peersAreServed(peers []netip.Addr) bool {
	return len(r.flow.stoppedBy) >= len(peers) || r.origin.clock.Now().Sub(r.flow.since) > r.origin.config.SwitchTimeout
}

func (r *route) probe() {
	r.flow.state = Probing
	r.sendRegister(wire.NullRegister(r.channel()))
	r.origin.clock.Start(&r.flow.register.timer, registerProbe, func() {
		r.flow.state = Registering
		r.unsettle()
	})
	r.unsettle()
}

// receiveRegister is §4.4.2. An RP always moves a source to its own tree.
func (e *Engine) receiveRegister(d inet.Datagram, m wire.Register) error {
	c := m.Channel()
	if !e.routable(c) {
		return inet.DropBadAddress
	}
	stop := func() { e.sendUnicast(d.Dst, d.Src, wire.RegisterStop{Group: c.Group, Source: c.Source}) }
	rp := e.rpOf(c.Group)
	self, peers := e.anycast(rp)
	fromPeer := slices.Contains(peers, d.Src)
	switch {
	case !e.own[rp] || e.modeOf(c.Group) != Sparse || d.Dst != rp && !fromPeer:
		stop()
		return inet.DropWrongRP
	case !e.config.RegisterSources.Admits(c.Source) || !fromPeer && !e.config.RegisterRouters.Admits(d.Src):
		stop()
		return inet.DropFiltered
	}
	r := e.newFlow(c, nil)
	if r == nil {
		stop()
		return inet.DropLimit
	}
	if fromPeer {
		peers = nil
	}
	for _, peer := range peers {
		e.sendUnicast(self, peer, m)
	}
	r.flow.vouched = true
	if !r.flow.keepalive {
		r.flow.keepalive = true
		r.unsettle()
		e.settle()
	}
	// To a listener who has just come, the last few Registers would be a false start.
	if !m.Null && r.takesFrom(e.tunnel) && e.clock.Now() >= r.flow.refusedUntil {
		e.out.Decapsulated = append(e.out.Decapsulated, m)
	}
	if (!r.shared || !r.joinDesired()) && (m.Null || r.peersAreServed(peers)) {
		stop()
		if !m.Null && !r.joinDesired() {
			r.flow.refusedUntil = e.clock.Now().Add(registerCrossing)
		}
	}
	return nil
}

// anycast returns our own address in an RP's anycast set, and the others'.
func (e *Engine) anycast(rp netip.Addr) (self netip.Addr, peers []netip.Addr) {
	for _, static := range e.config.StaticRPs {
		at := slices.IndexFunc(static.Anycast, func(a netip.Addr) bool { return e.own[a] })
		if static.Addr == rp && e.own[rp] && at >= 0 {
			return static.Anycast[at], slices.DeleteFunc(slices.Clone(static.Anycast), func(a netip.Addr) bool { return e.own[a] })
		}
	}
	return netip.Addr{}, nil
}

// ReceiveUnicast handles a PIM packet that was sent to one of our addresses.
func (e *Engine) ReceiveUnicast(now engine.Instant, d inet.Datagram) {
	e.clock.Tick(now)
	if err := e.receiveUnicast(d); err != nil {
		e.global().Drops[engine.DropReason(err)]++
		e.out.Complaints = append(e.out.Complaints, engine.Complaint{From: d.Src, Err: err})
	}
	e.settle()
}

func (e *Engine) receiveUnicast(d inet.Datagram) error {
	if e.config.QoS.Enabled && wire.HasType(d, e.config.QoS.FailureType) {
		return e.receiveFailure(d)
	}
	if wire.HasType(d, wire.TypeGraft) || wire.HasType(d, wire.TypeGraftAck) { // Receive gets them too, with their interface
		return nil
	}
	m, err := wire.Decode(d)
	if err != nil {
		return err
	} else if !inet.IsRoutableSource(d.Src) {
		return inet.DropSource
	}
	e.global().Received.count(m.Type())
	switch m := m.(type) {
	case wire.Register:
		return e.receiveRegister(d, m)
	case wire.RegisterStop:
		e.receiveRegisterStop(d.Src, m)
		return nil
	case wire.CandidateRP:
		return e.receiveCandidate(m)
	}
	return inet.DropDestination
}

func (e *Engine) sendUnicast(from, to netip.Addr, m wire.Message) {
	if from.IsValid() {
		e.out.Packets = append(e.out.Packets, engine.Packet{Datagram: wire.EncodeTo(from, to, m)})
		e.global().Sent.count(m.Type())
	}
}
