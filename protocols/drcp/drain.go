package drcp

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A drained system offers its gateway only if no other system does. Two may be drained
// at once, and must not both withdraw. So one gives way to a lower number at once, but to
// a higher one only when that has had the time to give way first.

const drainDelay = 500 * time.Millisecond

type drainState uint8

const (
	undrained     drainState = iota
	irreplaceable            // no other system has a gateway
	withdrawing              // a higher one has, and the timer runs
	withdrawn
)

type drain struct {
	state drainState
	timer timer.Timer
}

// SetDrained tells whether the other systems are to take our gateway's conversations.
func (e *Engine) SetDrained(now engine.Instant, drained bool) {
	e.clock.Tick(now)
	switch {
	case !drained:
		e.clock.Stop(&e.drain.timer)
		e.drain.state = undrained
	case e.drain.state == undrained:
		e.drain.state = irreplaceable
	}
}

// relieved follows a view, and reports whether our gateway is to be withheld.
func (d *drain) relieved(clock *timer.Clock, v *view, own uint8) bool {
	lower := v.any(func(s *wire.System) bool { return s.Gateway && s.Number() < own })
	higher := v.any(func(s *wire.System) bool { return s.Gateway && s.Number() > own })
	switch {
	case d.state == undrained:
	case lower:
		d.state = withdrawn
	case !higher:
		d.state = irreplaceable
	case d.state == irreplaceable:
		d.state = withdrawing
		clock.Start(&d.timer, drainDelay, wake)
	case !d.timer.Running():
		d.state = withdrawn
	}
	return d.state == withdrawn
}
