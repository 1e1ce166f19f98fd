// Package machinetest checks a state machine against its RFC's table. It is for tests.
package machinetest

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// A Recorder is a machine's clock, and a log of its actions.
type Recorder struct {
	clock   timing.Clock
	actions []string
}

// midpoint makes every random delay half of its limit, so that a table can state it.
type midpoint struct{}

func (midpoint) Uint64() uint64 { return 1<<63 + 1<<16 }

// Clock returns the clock, whose random delays are all half of their limit.
func (r *Recorder) Clock() *timing.Clock {
	if r.clock.Rand == nil {
		r.clock.Rand = rand.New(midpoint{})
	}
	return &r.clock
}

// Do logs an action.
func (r *Recorder) Do(format string, args ...any) {
	r.actions = append(r.actions, fmt.Sprintf(format, args...))
}

// Actions returns those since it was last called.
func (r *Recorder) Actions() string {
	actions := strings.Join(r.actions, "; ")
	r.actions = nil
	return actions
}

// Run lets some time pass.
func (r *Recorder) Run(d time.Duration) {
	end := r.clock.Now().Add(d)
	for r.clock.Deadline() <= end {
		r.clock.Advance(r.clock.Deadline())
	}
	r.clock.Tick(end)
}

// RunToTimer lets the next timer expire, if any is running.
func (r *Recorder) RunToTimer() { r.Run(r.Timer()) }

// Timer returns the time to the next timer, in whole milliseconds. It is zero if none is due.
func (r *Recorder) Timer() time.Duration {
	if r.clock.Deadline() == engine.Never {
		return 0
	}
	return (r.clock.Deadline().Sub(r.clock.Now()) + time.Millisecond/2).Truncate(time.Millisecond)
}

// A Fixture is a machine together with its owner, which embeds a [Recorder].
type Fixture[S comparable] interface {
	State() S
	Actions() string
	Timer() time.Duration
}

// A Cell is what an event does in a state. It is an alias, so that a table need not name its fields.
type Cell[S comparable] = struct {
	From    S
	Event   string
	To      S
	Actions string
	Timer   time.Duration // to the next timer afterwards, or zero
}

// A Table is a machine's states and events, and a cell for every pair of them.
type Table[S comparable, F Fixture[S]] struct {
	// Enter returns a new machine in a state.
	Enter  func(S) F
	Events map[string]func(F)
	Cells  []Cell[S]
}

// Check tries each cell. It fails if some state lacks a cell for some event.
func (table Table[S, F]) Check(t *testing.T) {
	t.Helper()
	covered := map[S]map[string]bool{}
	for _, c := range table.Cells {
		if covered[c.From] == nil {
			covered[c.From] = map[string]bool{}
		}
		covered[c.From][c.Event] = true

		f := table.Enter(c.From)
		if f.State() != c.From {
			t.Fatalf("the machine was to start in %v, and is in %v", c.From, f.State())
		}
		f.Actions()
		table.Events[c.Event](f)
		if got := (Cell[S]{c.From, c.Event, f.State(), f.Actions(), f.Timer()}); got != c {
			t.Errorf("\n got %+v\nwant %+v", got, c)
		}
	}
	for state, events := range covered {
		for event := range table.Events {
			if !events[event] {
				t.Errorf("the table has no cell for %q in state %v", event, state)
			}
		}
	}
}
