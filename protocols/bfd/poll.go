package bfd

import "github.com/coppice-net/coppice/protocols/bfd/wire"

// Changing the intervals (RFC 5880 §6.8.3) with a Poll Sequence (§6.5).

// negotiate moves towards the configured timers. A change that comes during a Poll
// Sequence waits for the next one, so that no Final is taken for the wrong Poll's.
func (s *session) negotiate() {
	if s.role == Following {
		return
	}
	wanted := s.timers
	switch {
	case s.state != wire.Up:
		wanted.DesiredMinTx = max(wanted.DesiredMinTx, slowTx)
		s.advertised = wanted
		s.inForce = wanted
		s.polling = false
	case !s.polling && wanted != s.advertised:
		// Until the peer knows, send at the faster rate and expect the slower.
		s.inForce.DesiredMinTx = min(s.inForce.DesiredMinTx, wanted.DesiredMinTx)
		s.inForce.RequiredMinRx = max(s.inForce.RequiredMinRx, wanted.RequiredMinRx)
		s.advertised = wanted
		s.polling = true
	}
	s.schedule()
}

func (s *session) endPoll() {
	if s.polling {
		s.polling = false
		s.inForce = s.advertised
		s.negotiate()
		s.markChanged()
	}
}
