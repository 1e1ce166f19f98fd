package bfd

import (
	"time"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// What a session tells its client (RFC 5882 §3, §4). Only a session that was up can fail,
// so a neighbour that has no BFD is never taken for dead.

// oneWayTime is longer than the handshake with a peer that hears us.
const oneWayTime = 3 * time.Second

func (s *session) setLiveness(liveness engine.Liveness) {
	if liveness != s.liveness {
		s.liveness = liveness
		s.markChanged()
	}
}

func (s *session) failed() bool { return s.liveness == engine.Dead || s.liveness == engine.OneWay }

func (s *session) fail(how engine.Liveness) {
	if s.liveness == engine.Alive {
		s.counters.Failures++
		s.counters.LastFailure = s.clock.Now()
	}
	s.setLiveness(how)
}

// watchForOneWay notices a failed session that is stuck in Init: we hear the peer, and it does not hear us.
func (s *session) watchForOneWay() {
	s.clock.Stop(&s.oneWayTimer)
	if s.state == wire.Init && s.liveness == engine.Dead {
		s.clock.Start(&s.oneWayTimer, oneWayTime, func() { s.setLiveness(engine.OneWay) })
	}
}
