package lacp

import (
	"slices"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Version 2: conversation-sensitive collection and distribution, and the rule for
// two portals that have both split.

func (p *port) bothVersion2() bool { return p.config.Version >= 2 && p.partner.Algorithm != 0 }

// agrees reports whether the partner gives each frame the link that we do. Nobody
// has said how flows are hashed, so that is never agreed.
func (p *port) agrees() bool {
	theirs := p.partner.Conversations
	theirs.Link = 0
	return p.bothVersion2() && theirs == p.ours && theirs.Algorithm != lag.FlowHash
}

// link returns the number by which the lists know the link: the one given by the
// system with the higher priority, if the two agree.
func (p *port) link() uint16 {
	if p.agrees() && p.partner.Link != 0 && p.partner.Actor.System.Compare(p.actor.System) < 0 {
		return p.partner.Link
	}
	return p.actor.Port.Number
}

// DiscardsWrong reports whether a frame must come by its conversation's link.
func (e *Engine) DiscardsWrong() bool {
	if e.config.Discard != WhenAgreed {
		return e.config.Discard == Always
	}
	return slices.ContainsFunc(e.ports, func(p *port) bool { return p.mux >= Collecting }) &&
		!slices.ContainsFunc(e.ports, func(p *port) bool { return p.mux >= Collecting && !p.agrees() })
}

func (p *port) masksAgree() bool { return p.partner.Long && p.partner.Carried.Mask == p.mask }

func (e *Engine) setMasks(ports *lag.Ways) {
	var masks [lag.MaxMembers]*lag.Mask
	for _, p := range e.ports {
		p.mask, masks[p.slot] = lag.Mask{}, &p.mask
	}
	for id, way := range ports {
		if way >= lag.FirstMember && masks[way-lag.FirstMember] != nil {
			masks[way-lag.FirstMember].Add(uint16(id))
		}
	}
}

// stoppedBySplit picks the one of two pairs of isolated systems that must stop, or
// each frame would cross by both.
func (p *port) stoppedBySplit() bool {
	theirs := p.partner.Actor
	switch {
	case !p.config.SplitRule || !p.verdict.Isolated || !p.hasPartner() || p.actor.System.Compare(theirs.System) >= 0:
		return false
	case p.bothVersion2():
		return p.partner.Carried.Isolated && p.config.PortalSystem != 1
	}
	// Only a system that has lost its number 1 has such a key. The other pair has a
	// partner that has not, so our own number does not matter.
	return theirs.Key>>14 >= 2 && theirs.Port.Priority&3 >= 2
}

// carries reports whether the port collects, or distributes.
func (p *port) carries(direction wire.State) bool {
	return p.actor.State.Has(direction) && !p.stoppedBySplit()
}

// Members returns the ports for the dataplane, and the way to each link that distributes.
func (e *Engine) Members() (members [lag.MaxMembers]lag.Member, ways map[uint16]lag.Way) {
	ways = map[uint16]lag.Way{}
	for _, p := range e.ports {
		members[p.slot] = (lag.Member{Interface: p.name, Collecting: p.carries(wire.Collecting)})
		if p.carries(wire.Distributing) {
			ways[p.link()] = lag.FirstMember + lag.Way(p.slot)
		}
	}
	return members, ways
}
