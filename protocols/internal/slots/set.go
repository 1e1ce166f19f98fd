// Package slots keeps the entries of an engine in slices, which cost less than maps.
package slots

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/internal/sweep"

	"iter"
	"slices"
)

// A Slot is an entry's place in a [Set].
type Slot int32

// A Member is an entry that keeps its own [Slot].
type Member interface {
	comparable
	Slot() *Slot
}

// A Set of entries adds and removes in constant time. Unlike a map it costs a
// pointer per entry and iterates in an order that a seeded test can repeat.
type Set[T Member] struct {
	members []T
}

// Len returns the number of members.
func (s *Set[T]) Len() int { return len(s.members) }

// Add inserts an entry that is in no set.
func (s *Set[T]) Add(m T) {
	*m.Slot() = Slot(len(s.members))
	s.members = append(s.members, m)
}

// Remove takes a member out.
func (s *Set[T]) Remove(m T) {
	last := len(s.members) - 1
	moved := s.members[last]
	*moved.Slot() = *m.Slot()
	s.members[*m.Slot()] = moved
	s.members = slices.Delete(s.members, last, last+1)
}

// All yields the members. The loop may remove the current one.
func (s *Set[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) {
		for i := len(s.members) - 1; i >= 0 && yield(s.members[i]); {
			i--
		}
	}
}

// Reuse empties a buffer for the next batch, unless a rare burst has left it huge.
func Reuse[T any](buffer []T) []T {
	const usual = 4 * timer.Burst
	if cap(buffer) > usual {
		return nil
	}
	return buffer[:0]
}

// Cursor returns the members one by one, while the set may change. It goes from the end,
// because Remove moves the last member: that may come twice, but none is missed.
func (s *Set[T]) Cursor() sweep.Cursor[T] {
	left := len(s.members)
	return func() (none T, more bool) {
		left = min(left, len(s.members))
		if left == 0 {
			return none, false
		}
		left--
		return s.members[left], true
	}
}
