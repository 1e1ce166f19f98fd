package sweep_test

import (
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

func cursorOf[T any](entries ...T) sweep.Cursor[T] {
	return func() (entry T, more bool) {
		if len(entries) == 0 {
			return entry, false
		}
		entry = entries[0]
		entries = entries[1:]
		return entry, true
	}
}

// A counted is a collection that counts the visits to each of its entries.
type counted []int

func (c counted) begin() sweep.Step {
	next := 0
	return func() bool {
		if next == len(c) {
			return false
		}
		c[next]++
		next++
		return true
	}
}

func (c counted) total() (visits int) {
	for _, n := range c {
		visits += n
	}
	return visits
}

func turn(q *sweep.Queue[string]) {
	q.NextTurn()
	q.RunSlice()
}

func finish(t *testing.T, q *sweep.Queue[string]) {
	t.Helper()
	for range 100 {
		turn(q)
	}
	if q.Pending() {
		t.Fatal("the sweeps do not end")
	}
}

func TestATurnTakesOneSlice(t *testing.T) {
	var q sweep.Queue[string]
	entries := make(counted, 3*timer.Burst)
	q.Add("all", entries.begin)
	for turns := 1; turns <= 3; turns++ {
		turn(&q)
		q.RunSlice()
		if got := entries.total(); got != turns*timer.Burst {
			t.Fatalf("%d turns made %d visits", turns, got)
		}
	}
	finish(t, &q)
	if slices.Min(entries) != 1 || slices.Max(entries) != 1 || q.Has("all") {
		t.Error("some entry was not visited once")
	}
}

func TestSmallSweepsNeedNoNewTurn(t *testing.T) {
	var q sweep.Queue[string]
	entries := make(counted, 3)
	for range 2 {
		q.Add("few", entries.begin)
		q.RunSlice()
	}
	if got := entries.total(); got != 6 {
		t.Errorf("got %d visits, want 6", got)
	}
}

func TestASmallSweepDoesNotWaitForALargeOne(t *testing.T) {
	var q sweep.Queue[string]
	small := make(counted, 10)
	q.Add("large", make(counted, 10*timer.Burst).begin)
	q.Add("small", small.begin)
	turn(&q)
	if small.total() != len(small) || q.Has("small") || !q.Has("large") {
		t.Errorf("after a turn, the small sweep has made %d visits", small.total())
	}
}

func TestARepeatedEventStarvesNothingAndAddsOnePass(t *testing.T) {
	var q sweep.Queue[string]
	entries := make(counted, 3*timer.Burst)
	for range 3 {
		q.Add("all", entries.begin)
		turn(&q)
	}
	if slices.Min(entries) != 1 {
		t.Error("the first pass did not reach the end")
	}
	finish(t, &q)
	if slices.Min(entries) != 2 || slices.Max(entries) != 2 {
		t.Errorf("the entries had %d to %d visits, want 2", slices.Min(entries), slices.Max(entries))
	}
}

func TestCancelEndsThePassAndTheNext(t *testing.T) {
	var q sweep.Queue[string]
	entries := make(counted, 3*timer.Burst)
	q.Add("all", entries.begin)
	turn(&q)
	q.Add("all", entries.begin)
	q.Cancel("all")
	q.Cancel("another")
	finish(t, &q)
	if got := entries.total(); got != timer.Burst {
		t.Errorf("got %d visits, want those of one slice", got)
	}

	entries = make(counted, 3)
	q.Add("all", entries.begin)
	q.Cancel("all")
	q.Add("all", entries.begin)
	finish(t, &q)
	if got := entries.total(); got != 3 {
		t.Errorf("a sweep that was added after a cancel made %d visits, want 3", got)
	}
}

func TestLargeEntriesShortenTheSlice(t *testing.T) {
	var q sweep.Queue[string]
	visits := 0
	q.Add("all", func() sweep.Step {
		return sweep.Each(cursorOf(make([]int, timer.Burst)...), func(int) {
			visits++
			q.Charge(7)
		})
	})
	turn(&q)
	if visits != timer.Burst/8 {
		t.Errorf("got %d visits, want %d", visits, timer.Burst/8)
	}
}

func TestFlattenSkipsEmptyCollections(t *testing.T) {
	outer := cursorOf(nil, []int{1, 2}, nil, nil, []int{3}, nil)
	var got []int
	step := sweep.Each(sweep.Flatten(outer, func(inner []int) sweep.Cursor[int] { return cursorOf(inner...) }), func(n int) { got = append(got, n) })
	for range 5 {
		step()
	}
	if !slices.Equal(got, []int{1, 2, 3}) || step() {
		t.Errorf("got %v", got)
	}
}
