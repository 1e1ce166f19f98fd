package bfd

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// State is a session, for its client, for telemetry and for the dataplane.
type State struct {
	Role     Role
	Liveness engine.Liveness
	// Source is where our own packets come from.
	Source netip.AddrPort
	// Local is what this machine says of the session, and Remote what the peer last said.
	Local, Remote wire.Packet
	// TxInterval and DetectionTime are as negotiated. The latter is zero until the peer is heard.
	TxInterval, DetectionTime time.Duration
	Counters                  Counters
}

// Counters count what has happened to a session. The packets include a leader's.
type Counters struct {
	Ups, Failures             uint64
	Sent, Received, Discarded uint64
	// These mean nothing while their count is zero.
	LastFailure, LastSent, LastReceived engine.Instant
}

func (s *session) snapshot() *State {
	local := s.packet()
	if s.role == Following {
		local = s.leader
		local.State = s.state
		local.Diagnostic = s.diagnostic
	}
	return &State{
		Role:          s.role,
		Liveness:      s.liveness,
		Source:        netip.AddrPortFrom(s.local, s.sourcePort()),
		Local:         local,
		Remote:        s.remote,
		TxInterval:    s.txInterval(),
		DetectionTime: s.detectionTime(),
		Counters:      s.counters,
	}
}

func (s *session) countSent() {
	s.counters.Sent++
	s.counters.LastSent = s.clock.Now()
	s.reportCounters()
}

func (s *session) countReceived() {
	s.counters.Received++
	s.counters.LastReceived = s.clock.Now()
	s.reportCounters()
}

func (s *session) countDiscard() {
	s.counters.Discarded++
	s.reportCounters()
}

func (s *session) reportCounters() {
	if !s.counterTimer.Running() {
		s.clock.Start(&s.counterTimer, counterPeriod, s.markChanged)
	}
}
