package lacp

import (
	"fmt"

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
	Receive        ReceiveState
	Selection      Selection
	Mux            MuxState
	Since          engine.Instant // when Mux last changed
	Link           uint16         // the number by which the lists know it
	Mask           lag.Mask       // the conversations that it carries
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

func (p *port) state() PortState {
	return PortState{
		Counters:        p.counters,
		Name:            p.name,
		Actor:           p.actor,
		Partner:         p.partner.Actor,
		PartnerVersion:  p.partner.Version,
		Receive:         p.receive,
		Selection:       p.selection,
		Mux:             p.mux,
		Since:           p.since,
		Link:            p.linkNumber(),
		Mask:            p.mask,
		Disagreement:    p.disagreement(),
		ActorChurn:      p.actorChurn.state == churn,
		PartnerChurn:    p.partnerChurn.state == churn,
		MasksAgree:      p.masksAgree(),
		PartnerIsolated: p.partner.Carried.Isolated,
		StoppedBySplit:  p.stoppedBySplit(),
	}
}

func (p *port) disagreement() string {
	const form = "%s is %v here and %v at the partner"
	ours, theirs := p.conversations, p.partner.Conversations
	switch {
	case !p.bothVersion2():
	case theirs.Algorithm != ours.Algorithm:
		return fmt.Sprintf(form, "the port algorithm", ours.Algorithm, theirs.Algorithm)
	case theirs.Lists != ours.Lists:
		return fmt.Sprintf(form, "the digest of the link lists", ours.Lists, theirs.Lists)
	case theirs.Mapping != ours.Mapping:
		return fmt.Sprintf(form, "the digest of the services", ours.Mapping, theirs.Mapping)
	}
	return ""
}
