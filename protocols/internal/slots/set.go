// Package slots keeps the entries of an engine in slices, which cost less than maps.
package slots

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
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
	// A large set grows by chunks. Copying one slice of a million members takes several turns' time.
	first []T // up to chunkSize
	rest  []*[chunkSize]T
	len   int
}

const chunkSize = 1024

func (s *Set[T]) at(n int) *T {
	if n < chunkSize {
		return &s.first[n]
	}
	return &s.rest[n/chunkSize-1][n%chunkSize]
}

// Len returns the number of members.
func (s *Set[T]) Len() int { return s.len }

// Add inserts an entry that is in no set.
func (s *Set[T]) Add(m T) {
	switch {
	case s.len < chunkSize:
		s.first = append(s.first[:s.len], m)
	case s.len/chunkSize > len(s.rest):
		s.rest = append(s.rest, new([chunkSize]T))
	}
	*s.at(s.len) = m
	*m.Slot() = Slot(s.len)
	s.len++
}

// Remove takes a member out.
func (s *Set[T]) Remove(m T) {
	s.len--
	last := s.at(s.len)
	moved := *last
	*moved.Slot() = *m.Slot()
	*s.at(int(*m.Slot())) = moved
	var none T
	*last = none

	// One empty chunk stays, so that a set at the edge of one does not allocate at every step.
	if n := len(s.rest); n > s.len/chunkSize+1 {
		s.rest[n-1] = nil
		s.rest = s.rest[:n-1]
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
	left := s.len
	return func() (none T, more bool) {
		left = min(left, s.len)
		if left == 0 {
			return none, false
		}
		left--
		return *s.at(left), true
	}
}
