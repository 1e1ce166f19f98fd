package lacp

import (
	"cmp"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A port is an Aggregation Port: one member, with its machines.
type port struct {
	// All ports share these.
	clock         *timer.Clock
	config        *Config
	conversations *wire.Conversations
	directive     *lag.Directive
	outbox        *[]lag.Frame

	name    string
	slot    int  // in the dataplane's table
	enabled bool // port_enabled: it has carrier

	actor wire.Info
	// partner is the last LACPDU heard, so its Actor field describes the partner. The
	// InSync bit there is the one that recordPDU has worked out.
	partner wire.PDU
	mask    lag.Mask // the conversations that it carries

	receive       ReceiveState
	currentWhile  timer.Timer
	fallbackWhile timer.Timer // runs until the port has been unheard for long enough to fall back

	selection Selection

	mux       MuxState
	since     engine.Instant // when mux last changed
	waitWhile timer.Timer

	syncSent     bool        // our last LACPDU said InSync
	acknowledged bool        // the partner's last showed that it had heard so
	enableWhile  timer.Timer // runs while the partner may not have acted on that yet
	joinWhile    timer.Timer // runs from when it attaches
	moveWhile    timer.Timer // runs from when its mask changes

	actorChurn, partnerChurn churnDetector

	periodic      periodicState
	periodicTimer timer.Timer

	needToTransmit        bool   // NTT
	lastSent              []byte // a PDU that differs from it is due at once
	pduLimit, markerLimit timer.Limit

	counters Counters
}

// wake is for a timer whose expiry the next Settle or Flush acts on.
func wake() {}

// updateActor brings the actor in line with the settings. If its identity changes, the
// partner has to agree to the new one.
func (p *port) updateActor() {
	member := p.config.Members[p.name]
	system := uint16(p.config.PortalSystem)
	id := lag.PortID{Priority: member.Priority, Number: cmp.Or(member.Number, 100*system+uint16(p.slot)+1)}
	if system != 0 { // in a portal, the two low bits hold the system's number
		id.Priority = id.Priority&^3 | system
	}
	actor := wire.Info{System: p.config.System, Key: p.directive.Key, Port: id, State: p.actor.State}
	if actor != p.actor {
		p.actor = actor
		p.partner.Actor.State &^= wire.InSync
		p.detach()
	}
	p.setActorState(wire.Active, !p.config.Passive)
	p.setActorState(wire.ShortTimeout, p.config.Fast)
	p.setActorState(wire.Aggregatable, true)
}

func (p *port) setActorState(bits wire.State, on bool) { p.actor.State = p.actor.State.With(bits, on) }

func (p *port) partnerHas(bits wire.State) bool { return p.partner.Actor.State.Has(bits) }

func (p *port) hasPartner() bool { return identity(p.partner.Actor) != wire.Info{} }

// leave stops a port that has been detached. A last LACPDU tells the partner, which
// then need not time out.
func (p *port) leave(discardWrong bool) {
	if p.nextPeriodic() != noPeriodic {
		p.send(p.pdu(discardWrong).Encode())
	}
	for _, t := range []*timer.Timer{&p.currentWhile, &p.fallbackWhile, &p.waitWhile, &p.enableWhile, &p.joinWhile, &p.moveWhile, &p.periodicTimer, &p.actorChurn.timer, &p.partnerChurn.timer} {
		p.clock.Stop(t)
	}
}
