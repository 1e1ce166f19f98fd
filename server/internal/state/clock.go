package state

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A clock knows the time from which the router's instants count.
type clock struct{ epoch time.Time }

// wallTime converts an instant to nanoseconds since 1970. It follows a step of
// the clock, but not its jitter, which would look like a change at each reading.
func (c clock) wallTime(t engine.Instant) *uint64 {
	if t == engine.Never {
		return nil
	}
	now := time.Now()
	byWallClock := now.Round(0).Sub(c.epoch.Round(0)) // Round(0) drops the monotonic reading
	step := (byWallClock - now.Sub(c.epoch)).Round(time.Second)
	return new(uint64(c.epoch.Add(step).UnixNano() + int64(t)))
}

// packetTime is absent before the first packet.
func (c clock) packetTime(t engine.Instant) *uint64 {
	if t == 0 {
		return nil
	}
	return c.wallTime(t)
}
