package router

import (
	"sync"
	"time"
)

// slowTurn is the longest that a turn is meant to take.
const slowTurn = 10 * time.Millisecond

// Turns measures the turns of the router's loop. They are timed by the wall clock, so a
// turn includes any time in which the loop had no CPU.
type Turns struct {
	Count uint64
	// Slow counts those of more than 10 ms.
	Slow uint64
	// Longest is the longest since [Router.Configure] was last called.
	Longest time.Duration
}

// A turnMeter is safe for concurrent use.
type turnMeter struct {
	mu    sync.Mutex
	turns Turns
}

func (m *turnMeter) record(took time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.turns.Count++
	if took > slowTurn {
		m.turns.Slow++
	}
	m.turns.Longest = max(m.turns.Longest, took)
}

func (m *turnMeter) resetLongest() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.turns.Longest = 0
}

func (m *turnMeter) read() Turns {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.turns
}
