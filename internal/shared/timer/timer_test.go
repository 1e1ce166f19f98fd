package timer_test

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestTimersBeyondABurstStayDueAndKeepTheirOrder(t *testing.T) {
	var clock timer.Clock
	var expired []int
	timers := make([]timer.Timer, timer.Burst+10)
	for n := range slices.Backward(timers) {
		clock.Start(&timers[n], time.Duration(n), func() { expired = append(expired, n) })
	}
	const now = engine.Instant(time.Second)
	clock.Advance(now)
	if len(expired) != timer.Burst || clock.Deadline() > now {
		t.Fatalf("%d timers ran, and the next is due at %d", len(expired), clock.Deadline())
	}
	clock.Advance(now)
	if len(expired) != len(timers) || !slices.IsSorted(expired) || clock.Deadline() != engine.Never {
		t.Errorf("%d of %d timers ran, in order: %v", len(expired), len(timers), slices.IsSorted(expired))
	}
}

func TestTimersRunByTheirTimesAndThenByTheirStarts(t *testing.T) {
	type entry struct {
		timer int
		at    engine.Instant
	}
	rapid.Check(t, func(t *rapid.T) {
		var clock timer.Clock
		var timers [8]timer.Timer
		var running, ran []entry
		forget := func(n int) { running = slices.DeleteFunc(running, func(e entry) bool { return e.timer == n }) }
		timer, delay := rapid.IntRange(0, len(timers)-1), rapid.Map(rapid.IntRange(0, 4), func(n int) time.Duration { return time.Duration(n) })
		t.Repeat(map[string]func(*rapid.T){
			"start": func(t *rapid.T) {
				n, d := timer.Draw(t, "timer"), delay.Draw(t, "delay")
				forget(n)
				running = append(running, entry{n, clock.Now().Add(d)})
				clock.Start(&timers[n], d, func() { ran = append(ran, entry{timer: n}) })
			},
			"stop": func(t *rapid.T) {
				n := timer.Draw(t, "timer")
				forget(n)
				clock.Stop(&timers[n])
			},
			"postpone": func(t *rapid.T) {
				d := delay.Draw(t, "delay")
				for n := range running {
					running[n].at = running[n].at.Add(d)
				}
				clock.Postpone(d)
			},
			"advance": func(t *rapid.T) {
				var due []entry
				now := clock.Now().Add(delay.Draw(t, "delay"))
				for ran = nil; len(running) > 0 && running[0].at <= now; running = running[1:] {
					due = append(due, entry{timer: running[0].timer})
				}
				clock.Advance(now)
				if !slices.Equal(ran, due) {
					t.Fatalf("%v ran, want %v", ran, due)
				}
			},
			"": func(t *rapid.T) {
				slices.SortStableFunc(running, func(a, b entry) int { return cmp.Compare(a.at, b.at) })
				next := engine.Never
				for _, e := range running {
					next = min(next, e.at)
					if !timers[e.timer].Running() || timers[e.timer].At() != e.at {
						t.Fatalf("timer %d is due at %d, want %d", e.timer, timers[e.timer].At(), e.at)
					}
				}
				if clock.Deadline() != next {
					t.Fatalf("the deadline is %d, want %d", clock.Deadline(), next)
				}
			},
		})
	})
}
