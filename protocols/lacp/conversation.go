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
		plan.Members[p.slot] = lag.Member{Interface: p.name, Collecting: p.collects()}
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
	var bySlot [lag.MaxMembers]*port
	for _, p := range e.ports {
		p.mask = lag.Mask{}
		bySlot[p.slot] = p
	}
	for id, direction := range ports {
		if direction < lag.FirstMember {
			continue
		}
		if p := bySlot[direction-lag.FirstMember]; p != nil {
			p.mask.Add(uint16(id))
		}
	}
}

// stoppedBySplit is the rule for two facing portals that have both lost their IPL. They
// form two pairs of isolated systems, and each frame would cross by both. So the portal
// with the lower identifier stops one pair.
func (p *port) stoppedBySplit() bool {
	theirs := p.partner.Actor
	oursIsLower := p.actor.System.Compare(theirs.System) < 0
	if !p.config.SplitRule || !p.directive.Isolated || !p.hasPartner() || !oursIsLower {
		return false
	}
	if p.bothVersion2() {
		return p.partner.Carried.Isolated && p.config.PortalSystem != 1
	}
	// Version 1 has no PSI bit. But the top of a portal's key is the number of its lowest
	// system, so 2 or 3 there shows that the partner has lost system 1. The other pair's
	// partner has not, so our own number does not matter.
	return theirs.Key>>14 >= 2 && theirs.Port.Priority&3 >= 2
}
