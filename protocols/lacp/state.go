package lacp

import (
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// PortState is a member, for telemetry.
type PortState struct {
	Counters

	Name           string
	Actor, Partner wire.Info
	PartnerVersion uint8
	Receive        Receive
	Selection      Selection
	Mux            Mux
	Since          engine.Instant // of the mux's last change
	Link           uint16
	Mask           lag.Mask
	// Disagreement says how the partner gives frames to links, if not as we do.
	Disagreement string

	ActorChurn, PartnerChurn bool
	MasksAgree               bool
	PartnerIsolated          bool
	StoppedBySplit           bool
}

// Counters count what happened on a port.
type Counters struct {
	Received, Sent   uint64 // LACPDUs
	Illegal, Unknown uint64
	SendFailed       uint64
	Timeouts         uint64
	Markers          uint64 // answered
}

// Ports returns the members, sorted by name.
func (e *Engine) Ports() (ports []PortState) {
	for _, p := range e.ports {
		ports = append(ports, PortState{
			Counters: p.counters, Name: p.name, Actor: p.actor, Partner: p.partner.Actor, PartnerVersion: p.partner.Version,
			Receive: p.received, Selection: p.selected, Mux: p.mux, Since: p.since, Link: p.link(), Mask: p.mask, Disagreement: p.disagreement(),
			ActorChurn: p.actorChurn.detected, PartnerChurn: p.partnerChurn.detected,
			MasksAgree: p.masksAgree(), PartnerIsolated: p.partner.Carried.Isolated, StoppedBySplit: p.stoppedBySplit(),
		})
	}
	return ports
}

func (p *port) disagreement() string {
	const form = "%s is %v here and %v at the partner"
	switch theirs := p.partner.Conversations; {
	case !p.bothVersion2():
	case theirs.Algorithm != p.ours.Algorithm:
		return fmt.Sprintf(form, "the port algorithm", p.ours.Algorithm, theirs.Algorithm)
	case theirs.Lists != p.ours.Lists:
		return fmt.Sprintf(form, "the digest of the link lists", p.ours.Lists, theirs.Lists)
	case theirs.Mapping != p.ours.Mapping:
		return fmt.Sprintf(form, "the digest of the services", p.ours.Mapping, theirs.Mapping)
	}
	return ""
}

// A Memo is what a port must remember to go on after a crash as if there had been none.
type Memo struct {
	Name string `json:"name"`
	Slot int    `json:"slot"`
	// Heard is the partner's last LACPDU, with ourselves as we then were.
	Heard []byte `json:"heard,omitzero"`
}

// Memos returns one for each port.
func (e *Engine) Memos() (memos []Memo) {
	for _, p := range e.ports {
		memo := Memo{Name: p.name, Slot: p.slot}
		if heard := p.partner; p.mux == Distributing && p.received == Current {
			heard.Partner = p.actor
			memo.Heard = heard.Encode()
		}
		memos = append(memos, memo)
	}
	return memos
}

// Restore comes before the first [Engine.SetConfig], so that the ports keep their numbers.
func (e *Engine) Restore(memos []Memo) {
	for _, m := range memos {
		taken := slices.ContainsFunc(e.ports, func(p *port) bool { return p.slot == m.Slot || p.name >= m.Name })
		if !taken && m.Slot >= 0 && m.Slot < lag.MaxMembers {
			e.ports = append(e.ports, &port{Engine: e, name: m.Name, slot: m.Slot})
		}
	}
}

// Resume follows the first [Engine.SetCarrier] of each port. It hears each
// partner's last PDU again, which holds only if the settings are the same.
func (e *Engine) Resume(now engine.Instant, memos []Memo, verdict lag.Verdict) {
	e.Settle(now, verdict)
	for _, m := range memos {
		heard, _ := wire.Decode(m.Heard)
		if pdu, ok := heard.(wire.PDU); ok {
			if p := e.port(m.Name); p != nil && p.received == Expired {
				p.record(pdu)
				p.enter(Attached)
			}
		}
	}
}
