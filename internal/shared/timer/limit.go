package timer

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A Limit holds an engine to so many transmissions a second.
type Limit struct {
	recent []engine.Instant
	timer  Timer
}

// Allow counts a transmission, if there is room for one. If not, it sets a timer
// for when there is, so that the engine looks again.
func (l *Limit) Allow(c *Clock, perSecond int) bool {
	for len(l.recent) > 0 && c.Now().Sub(l.recent[0]) >= time.Second {
		l.recent = l.recent[1:]
	}
	if len(l.recent) >= perSecond {
		c.StartAt(&l.timer, l.recent[0].Add(time.Second), func() {})
		return false
	}
	l.recent = append(l.recent, c.Now())
	return true
}
