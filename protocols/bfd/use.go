package bfd

import (
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// use says whether the client still wants a session.
type use uint8

const (
	wanted    use = iota
	lingering     // the client has dropped the peer because the session failed
	closing       // AdminDown, for long enough that the peer learns of it (RFC 5880 §6.8.16)
)

func (s *session) retain() {
	s.use = wanted
	s.clock.Stop(&s.useTimer)
	if s.role == Speaking && s.state == wire.AdminDown {
		s.setState(wire.Down, wire.NoDiagnostic)
	}
}

func (s *session) release() {
	switch {
	case s.use != wanted:
	case s.failed():
		s.linger()
	default:
		s.close()
	}
}

// linger goes on for as long as the link may work one way, since only the session keeps a
// deaf router out. If we have no peer at all there, we may be the deaf one.
func (s *session) linger() {
	s.use = lingering
	s.clock.Start(&s.useTimer, LingerTime, func() {
		if s.liveness == engine.OneWay || s.alone {
			s.linger()
		} else {
			s.close()
		}
	})
}

func (s *session) close() {
	switch {
	case s.use == closing:
	case s.role == Speaking:
		s.use = closing
		s.setLiveness(engine.Unmonitored)
		s.setState(wire.AdminDown, wire.AdministrativelyDown)
		s.clock.Start(&s.useTimer, ListenTime, s.end)
	default:
		s.end()
	}
}

func (s *session) end() {
	s.clock.Stop(&s.roleTimer)
	s.clock.Stop(&s.detection)
	s.clock.Stop(&s.transmission)
	s.clock.Stop(&s.oneWayTimer)
	s.clock.Stop(&s.useTimer)
	s.clock.Stop(&s.counterTimer)
	s.markChanged()
	s.remove()
}
