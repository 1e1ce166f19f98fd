package lacp

import (
	"github.com/coppice-net/coppice/protocols/lag"
)

// Conversation-sensitive collection and distribution, of version 2. Each end announces how
// it gives conversations to links. If the two agree, a conversation takes the same link
// both ways, and a frame that comes by another can be discarded.

// A Plan is the members' part of the dataplane's tables.
type Plan struct {
	Members [lag.MaxMembers]lag.Member
	// Links holds the direction of each member that distributes, by its link number.
	Links map[uint16]lag.Direction
	// DiscardWrong drops a frame that came by another link than its conversation's.
	DiscardWrong bool
}

// Plan follows [Engine.Settle].
func (e *Engine) Plan() Plan {
	plan := Plan{Links: map[uint16]lag.Direction{}, DiscardWrong: e.discardsWrongConversation()}
	for _, p := range e.ports {
		plan.Members[p.slot] = lag.Member{Interface: p.name, Collecting: p.collects() || e.collectsEarly(p)}
		if p.distributes() {
			plan.Links[p.linkNumber()] = lag.FirstMember + lag.Direction(p.slot)
		}
	}
	return plan
}

func (p *port) collects() bool    { return p.mux >= Collecting && !p.stoppedBySplit() }
func (p *port) distributes() bool { return p.mux == Distributing && !p.stoppedBySplit() }

func (p *port) bothVersion2() bool { return p.config.Version >= 2 && p.partner.Algorithm != 0 }

// partnerAgrees reports whether the partner gives each frame the link that we do. The
// standard does not say how flows are hashed, so that algorithm is never agreed.
func (p *port) partnerAgrees() bool {
	theirs := p.partner.Conversations
	theirs.Link = 0
	return p.bothVersion2() && theirs == *p.conversations && theirs.Algorithm != lag.FlowHash
}

// linkNumber returns the number by which the lists know the link. If the two ends agree,
// that is the one given by the system with the higher priority.
func (p *port) linkNumber() uint16 {
	partnerLeads := p.partner.Actor.System.Compare(p.actor.System) < 0
	if p.partnerAgrees() && p.partner.Link != 0 && partnerLeads {
		return p.partner.Link
	}
	return p.actor.Port.Number
}

// discardsWrongConversation is the standard's Discard_Wrong_Conversation.
func (e *Engine) discardsWrongConversation() bool {
	if e.config.Discard != WhenAgreed {
		return e.config.Discard == Always
	}
	collecting := e.anyPort(func(p *port) bool { return p.mux >= Collecting })
	disagreeing := e.anyPort(func(p *port) bool { return p.mux >= Collecting && !p.partnerAgrees() })
	return collecting && !disagreeing
}

func (p *port) masksAgree() bool { return p.partner.Long && p.partner.Carried.Mask == p.mask }

// updateMasks gives each port the set of conversations that it carries.
func (e *Engine) updateMasks(ports *lag.Directions) {
	var bySlot [lag.MaxMembers]lag.Mask
	for id, direction := range ports {
		if direction >= lag.FirstMember {
			bySlot[direction-lag.FirstMember].Add(uint16(id))
		}
	}
	for _, p := range e.ports {
		if p.mask != bySlot[p.slot] {
			p.mask = bySlot[p.slot]
			p.clock.Start(&p.moveWhile, joinTime, wake)
		}
	}
}
