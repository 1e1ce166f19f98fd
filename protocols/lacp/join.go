package lacp

import (
	"time"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A link that joins an aggregate which is in use must cost no frame. The Mux machine alone
// does not ensure that, so there are three more rules:
//
//   - Open vSwitch says that it collects before it has heard that we are in sync, and drops
//     what we send until then. So frames stay on the other links until an LACPDU shows that
//     the partner has heard us.
//   - A partner with coupled control sends frames as soon as it hears that we are in sync,
//     and its LACPDU may come later. So a port takes frames in from the time it attaches.
//   - The two ends cannot move a conversation at the same instant. So a frame that comes by
//     the wrong link is not discarded until they have both moved it.

// joinTime bounds the last two rules, for a partner that never follows.
const joinTime = shortTimeoutTime

// enableTime is left to a partner whose state has not gone through the Mux machine's steps.
// Open vSwitch sends the LACPDU first, and enables the link in a later round of its loop.
const enableTime = 500 * time.Millisecond

// inUseBesides reports whether frames have another link than p, here or in the portal.
func (e *Engine) inUseBesides(p *port) bool {
	return e.directive.Distributing || e.anyPort(func(q *port) bool {
		return q != p && q.mux == Distributing && q.nextMux(true, true) == Distributing
	})
}

// recordAcknowledgment notes whether the sender of a PDU has heard that we are in sync. A
// PDU that comes before we have said so is about the link's earlier life.
func (p *port) recordAcknowledgment(pdu wire.PDU) {
	hearsUs := pdu.Actor.State&(wire.Expired|wire.Defaulted) == 0 && p.describesUs(pdu)
	acknowledged := p.syncSent && hearsUs && pdu.Partner.State.Has(wire.InSync)
	if p.acknowledged && !acknowledged && p.mux == Distributing {
		p.enterMux(Collecting) // it distributes again at once if it is the only link
	}
	tookSteps := !pdu.Actor.State.Has(wire.Distributing) || p.partnerHas(wire.InSync) && !p.partnerHas(wire.Distributing)
	if acknowledged && !p.acknowledged && !tookSteps {
		p.clock.Start(&p.enableWhile, enableTime, wake)
	}
	p.acknowledged = acknowledged
}

func (p *port) partnerIsReady() bool { return p.acknowledged && !p.enableWhile.Running() }

func (p *port) recordSent() {
	p.syncSent = p.actor.State.Has(wire.InSync)
	p.acknowledged = p.acknowledged && p.syncSent
}

// echoedPartner returns the Partner field of an LACPDU. The partner's next periodic PDU may
// be 30 s away. So a port that waits for it echoes the wrong timeout, which has no effect
// but to make the partner's update_NTT answer at once.
func (p *port) echoedPartner() wire.Info {
	partner := p.partner.Actor
	if p.mux == Collecting && p.partnerHas(wire.Collecting) && !p.acknowledged {
		partner.State ^= wire.ShortTimeout
	}
	return partner
}

func (p *port) isJoining() bool {
	return p.joinWhile.Running() && (p.mux == Attached || p.mux == Collecting)
}

func (e *Engine) collectsEarly(p *port) bool {
	return p.isJoining() && e.inUseBesides(p) && !p.stoppedBySplit()
}

// Moving reports whether the partner may rightly send some conversation by another link
// than the one that it has been given. It follows [Engine.Plan].
func (e *Engine) Moving(ports *lag.Directions) bool {
	e.updateMasks(ports)
	return e.config.Discard == WhenAgreed && e.anyPort(func(p *port) bool {
		return p.isJoining() || p.moveWhile.Running() && p.collects() && !p.masksAgree()
	})
}
