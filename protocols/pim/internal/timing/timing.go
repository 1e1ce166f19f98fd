// Package timing is the clock that PIM's machines share. It adds random delays and
// the hold times of PIM's messages to an engine's timers.
package timing

import (
	"math/rand/v2"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A Clock holds an engine's time, its timers and its randomness.
type Clock struct {
	timer.Clock

	Rand *rand.Rand
}

// Random returns a duration from zero to limit.
func (c *Clock) Random(limit time.Duration) time.Duration {
	return time.Duration(c.Rand.Int64N(int64(limit) + 1))
}

// Hold runs a timer for a hold time from the wire, which may be [wire.Forever].
func (c *Clock) Hold(t *timer.Timer, holdTime time.Duration, expire func()) {
	if holdTime == wire.Forever {
		c.StartAt(t, engine.Never, expire)
	} else {
		c.Start(t, holdTime, expire)
	}
}

// Extend is [Clock.Hold], but never shortens a running timer. It reports whether it set the timer.
func (c *Clock) Extend(t *timer.Timer, holdTime time.Duration, expire func()) bool {
	if c.Longer(t, holdTime) {
		return false
	}
	c.Hold(t, holdTime, expire)
	return true
}
