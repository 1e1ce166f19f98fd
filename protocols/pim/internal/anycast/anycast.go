// Package anycast lets an anycast RP learn the active sources from its peers.
//
// By RFC 4610 an RP that has just started hears of a source only at its DR's next
// Null-Register, up to 85 s later. Here it asks each peer as soon as it has a route to it.
// The peer acknowledges, and sends a Null-Register for each source that it knows.
//
// The request and its acknowledgement are Register-Stops for the family's lowest group.
// That is never routed, so any other router ignores them. The request's source is the
// anycast address, and the acknowledgement's is zero.
package anycast

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const (
	// A request is repeated for a minute, since the peer's route back may come much later.
	requestPeriod = 500 * time.Millisecond
	maxRequests   = 120
	// answerPeriod keeps forged requests from making a flood.
	answerPeriod = time.Second
)

// A Peer is another member of an anycast set that this router is in.
type Peer struct {
	RP, Self, Addr netip.Addr
}

// An Owner sends an agent's messages.
type Owner interface {
	SendUnicast(from, to netip.Addr, m wire.Message)
	// SendSources sends a Null-Register for each active source of the peer's RP.
	SendSources(Peer)
}

// An Agent asks and answers for one router.
type Agent struct {
	clock    *timing.Clock
	owner    Owner
	group    netip.Addr // of its messages
	sessions []*session
}

type session struct {
	peer       Peer
	request    timer.Timer
	nextAnswer engine.Instant
}

// NewAgent returns one that has no peers.
func NewAgent(f inet.Family, clock *timing.Clock, owner Owner) *Agent {
	return &Agent{clock: clock, owner: owner, group: f.AllGroups().Addr()}
}

// SetPeers tells of the peers to which there is a route. It asks those that are new.
func (a *Agent) SetPeers(peers []Peer) {
	a.sessions = slices.DeleteFunc(a.sessions, func(s *session) bool {
		gone := !slices.Contains(peers, s.peer)
		if gone {
			a.clock.Stop(&s.request)
		}
		return gone
	})
	for _, peer := range peers {
		if !slices.ContainsFunc(a.sessions, func(s *session) bool { return s.peer == peer }) {
			s := &session{peer: peer}
			a.sessions = append(a.sessions, s)
			// It waits for the timers' turn, so that a restart does not discard the request.
			a.clock.Start(&s.request, 0, func() { a.ask(s, maxRequests) })
		}
	}
}

func (a *Agent) ask(s *session, requests int) {
	a.owner.SendUnicast(s.peer.Self, s.peer.Addr, wire.RegisterStop{Group: a.group, Source: s.peer.RP})
	if requests > 1 {
		a.clock.Start(&s.request, requestPeriod, func() { a.ask(s, requests-1) })
	}
}

// Receive handles a Register-Stop. It ignores those that are not the agent's.
func (a *Agent) Receive(from netip.Addr, m wire.RegisterStop) {
	for _, s := range a.sessions {
		switch {
		case m.Group != a.group || from != s.peer.Addr:
		case m.Source.IsUnspecified():
			a.clock.Stop(&s.request)
		case m.Source == s.peer.RP && a.clock.Now() >= s.nextAnswer:
			a.answer(s)
		}
	}
}

func (a *Agent) answer(s *session) {
	s.nextAnswer = a.clock.Now().Add(answerPeriod)
	none := inet.FamilyOf(a.group).Zero()
	a.owner.SendUnicast(s.peer.Self, s.peer.Addr, wire.RegisterStop{Group: a.group, Source: none})
	a.owner.SendSources(s.peer)
}
