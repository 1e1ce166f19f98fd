// Package sweep does large work in slices.
//
// Some events concern a million entries: a route changes, or a link goes down. An
// engine does not visit them then and there, since a failover may be waiting. It
// queues a sweep, and takes a bounded number of steps in each turn. So other events
// come between the steps, and a visit must be right whenever it happens: it brings
// an entry into line with the present state, and does not replay the event.
package sweep

import "github.com/coppice-net/coppice/internal/shared/timer"

// A Cursor returns the next entry of a collection, or false at the end. The collection
// may change between calls. An entry that is there throughout comes at least once.
type Cursor[T any] func() (T, bool)

// Flatten returns the entries of each entry of outer in turn.
func Flatten[Outer, T any](outer Cursor[Outer], inner func(Outer) Cursor[T]) Cursor[T] {
	var current Cursor[T]
	return func() (none T, more bool) {
		for {
			if current != nil {
				entry, more := current()
				if more {
					return entry, true
				}
			}
			next, more := outer()
			if !more {
				return none, false
			}
			current = inner(next)
		}
	}
}

// A Step visits one entry. It returns false, and does nothing, once all are visited.
type Step func() (more bool)

// Each returns the step that visits a cursor's next entry.
func Each[T any](cursor Cursor[T], visit func(T)) Step {
	return func() bool {
		entry, more := cursor()
		if more {
			visit(entry)
		}
		return more
	}
}

// A Queue holds the sweeps that are under way. They take turns, so a small one never
// waits for a large one. The zero Queue is empty.
type Queue[K comparable] struct {
	sweeps []*sweep[K]
	byKey  map[K]*sweep[K]
	next   int // in sweeps

	budget int  // the steps left in the slice that is running
	waits  bool // a slice has left work over, and the next turn has not begun
}

type sweep[K comparable] struct {
	key   K
	step  Step        // nil between passes
	begin func() Step // the next pass, if one is due
}

// Add queues a sweep, whose begin is called just before its first step. If one with
// the same key is under way, that goes round once more when it has ended. So an event
// that repeats neither fills the queue nor starves the last entries.
func (q *Queue[K]) Add(key K, begin func() Step) {
	s := q.byKey[key]
	if s == nil {
		if q.byKey == nil {
			q.byKey = map[K]*sweep[K]{}
		}
		s = &sweep[K]{key: key}
		q.byKey[key] = s
		q.sweeps = append(q.sweeps, s)
	}
	s.begin = begin
}

// Cancel ends the sweep with a key, if there is one, and any pass that is due after it.
func (q *Queue[K]) Cancel(key K) {
	if s := q.byKey[key]; s != nil {
		s.step = func() bool { return false }
		s.begin = nil
	}
}

// Pending reports whether any sweep is under way.
func (q *Queue[K]) Pending() bool { return len(q.sweeps) > 0 }

// Has reports whether the sweep with a key is under way.
func (q *Queue[K]) Has(key K) bool { return q.byKey[key] != nil }

// Step takes one step of one sweep. It may be called only while some are pending.
func (q *Queue[K]) Step() {
	if q.next >= len(q.sweeps) {
		q.next = 0
	}
	s := q.sweeps[q.next]
	if s.step == nil {
		begin := s.begin
		s.begin = nil
		s.step = begin()
	}
	if !s.step() {
		s.step = nil
	}
	if s.step == nil && s.begin == nil {
		q.remove(q.next)
	} else {
		q.next++
	}
}

// RunSlice takes up to [timer.Burst] steps. If that leaves work over, it takes no more
// until [Queue.NextTurn], however often it is called.
func (q *Queue[K]) RunSlice() {
	if q.waits {
		return
	}
	for q.budget = timer.Burst; q.budget > 0 && q.Pending(); q.budget-- {
		q.Step()
	}
	q.waits = q.Pending()
}

// NextTurn allows another slice.
func (q *Queue[K]) NextTurn() { q.waits = false }

// Charge counts the present visit as so many more steps, because its entry is a large one.
func (q *Queue[K]) Charge(steps int) { q.budget -= steps }

func (q *Queue[K]) remove(at int) {
	last := len(q.sweeps) - 1
	delete(q.byKey, q.sweeps[at].key)
	q.sweeps[at] = q.sweeps[last]
	q.sweeps[last] = nil
	q.sweeps = q.sweeps[:last]
}
