// Package timer gives a pure engine its timers, which run on the time that it is told.
package timer

import (
	"container/heap"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// A Timer lives inside the entry that it belongs to. The zero Timer is stopped, and so is nil.
type Timer struct {
	moment     *moment
	prev, next *Timer // in the moment's ring
	expire     func()
}

// A moment is a list of the timers that expire at one instant, in the order of their starts.
// The heap holds moments, not timers. So when one message refreshes many entries, each
// moves in constant time.
type moment struct {
	at   engine.Instant
	ring Timer // the list's sentinel
	slot int   // in the heap
}

// Running reports whether the timer is set.
func (t *Timer) Running() bool { return t != nil && t.moment != nil }

// At returns when a running timer expires.
func (t *Timer) At() engine.Instant {
	if !t.Running() {
		return 0
	}
	return t.moment.at
}

// A Clock holds an engine's idea of the time, and its timers.
type Clock struct {
	now     engine.Instant
	moments momentHeap
	byTime  map[engine.Instant]*moment
	spare   *moment // the last to become empty, kept for reuse
}

// Now returns the time of the event being handled.
func (c *Clock) Now() engine.Instant { return c.now }

// Deadline returns when the next timer expires.
func (c *Clock) Deadline() engine.Instant {
	if len(c.moments) == 0 {
		return engine.Never
	}
	return c.moments[0].at
}

// Tick sets the time without running timers. A late engine thus sees the
// refreshes that are waiting for it before it lets their entries expire.
func (c *Clock) Tick(now engine.Instant) { c.now = now }

// Burst is how many timers, or steps of a sweep, an engine takes in one turn. The rest stay due, so
// that a million refreshes neither hold up a join nor wait in memory all at once.
const Burst = 256

// Advance sets the time and runs the timers that are due.
func (c *Clock) Advance(now engine.Instant) {
	c.now = now
	for left := Burst; left > 0 && c.Deadline() <= now; left-- {
		t := c.moments[0].ring.next
		expire := t.expire
		c.Stop(t)
		expire()
	}
}

// Start sets t to call expire after d.
func (c *Clock) Start(t *Timer, d time.Duration, expire func()) {
	c.StartAt(t, c.now.Add(d), expire)
}

// StartAt sets t to call expire at the given time.
func (c *Clock) StartAt(t *Timer, at engine.Instant, expire func()) {
	c.Stop(t)
	m := c.moment(at)
	*t = Timer{moment: m, prev: m.ring.prev, next: &m.ring, expire: expire}
	t.prev.next = t
	t.next.prev = t
}

// moment finds or adds the moment of an instant. The caller must put a timer in it.
func (c *Clock) moment(at engine.Instant) *moment {
	if m := c.byTime[at]; m != nil {
		return m
	}
	if c.byTime == nil {
		c.byTime = map[engine.Instant]*moment{}
	}
	m := c.spare
	c.spare = nil
	if m == nil {
		m = &moment{}
	}
	m.at = at
	m.ring.prev = &m.ring
	m.ring.next = &m.ring
	c.byTime[at] = m
	heap.Push(&c.moments, m)
	return m
}

// Longer reports whether t is running with more than d to go.
func (c *Clock) Longer(t *Timer, d time.Duration) bool {
	return t.Running() && t.At() > c.now.Add(d)
}

// Lower cuts a running timer down to d, and reports whether it was longer.
func (c *Clock) Lower(t *Timer, d time.Duration) bool {
	longer := c.Longer(t, d)
	if longer {
		c.Start(t, d, t.expire)
	}
	return longer
}

// Postpone gives every running timer d more.
func (c *Clock) Postpone(d time.Duration) {
	clear(c.byTime)
	for _, m := range c.moments {
		m.at = m.at.Add(min(d, engine.Never.Sub(m.at)))
		c.byTime[m.at] = m
	}
}

// Stop stops t if it is running.
func (c *Clock) Stop(t *Timer) {
	if !t.Running() {
		return
	}
	m := t.moment
	t.prev.next = t.next
	t.next.prev = t.prev
	*t = Timer{}
	if m.ring.next == &m.ring {
		heap.Remove(&c.moments, m.slot)
		delete(c.byTime, m.at)
		c.spare = m
	}
}

type momentHeap []*moment

func (h *momentHeap) Len() int           { return len(*h) }
func (h *momentHeap) Less(i, j int) bool { return (*h)[i].at < (*h)[j].at }

func (h *momentHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].slot, s[j].slot = i, j
}

func (h *momentHeap) Push(x any) {
	if m, ok := x.(*moment); ok {
		m.slot = len(*h)
		*h = append(*h, m)
	}
}

func (h *momentHeap) Pop() any {
	last := len(*h) - 1
	m := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return m
}
