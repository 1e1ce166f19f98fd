package engine

import (
	"container/heap"
	"math"
	"time"
)

// An Instant is the monotonic time since some origin, real or simulated.
type Instant int64

// Never is later than every other instant.
const Never Instant = math.MaxInt64

// Add returns the instant d after t.
func (t Instant) Add(d time.Duration) Instant { return t + Instant(d) }

// Sub returns the time from u to t.
func (t Instant) Sub(u Instant) time.Duration { return time.Duration(t - u) }

// A Timer lives inside the entry that it belongs to. The zero Timer is stopped, and so is nil.
type Timer struct {
	moment     *moment
	prev, next *Timer // in the moment's ring
	expire     func()
}

// A moment is the timers of one instant, in the order of their starts. The entries of
// one message share it, so a refresh moves each of them in constant time.
type moment struct {
	at   Instant
	ring Timer // stands between the last and the first
	slot int   // in the heap
}

// Running reports whether the timer is set.
func (t *Timer) Running() bool { return t != nil && t.moment != nil }

// At returns when a running timer expires.
func (t *Timer) At() Instant {
	if !t.Running() {
		return 0
	}
	return t.moment.at
}

// A Clock holds an engine's idea of the time, and its timers.
type Clock struct {
	now     Instant
	moments momentHeap
	byTime  map[Instant]*moment
	spare   *moment // the last to end, since most timers start again
}

// Now returns the time of the event being handled.
func (c *Clock) Now() Instant { return c.now }

// Deadline returns when the next timer expires.
func (c *Clock) Deadline() Instant {
	if len(c.moments) == 0 {
		return Never
	}
	return c.moments[0].at
}

// Tick sets the time without running timers. A late engine thus sees the
// refreshes that are waiting for it before it lets their entries expire.
func (c *Clock) Tick(now Instant) { c.now = now }

// Burst is how many timers one call of [Clock.Advance] runs. The rest stay due, so
// that a million refreshes neither hold up a join nor wait in memory all at once.
const Burst = 2048

// Advance sets the time and runs the timers that are due.
func (c *Clock) Advance(now Instant) {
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
func (c *Clock) StartAt(t *Timer, at Instant, expire func()) {
	c.Stop(t)
	m := c.moment(at)
	*t = Timer{moment: m, prev: m.ring.prev, next: &m.ring, expire: expire}
	t.prev.next, t.next.prev = t, t
}

// moment returns the moment, which is new and must be given a timer if there was none.
func (c *Clock) moment(at Instant) *moment {
	m := c.byTime[at]
	if m == nil {
		if c.byTime == nil {
			c.byTime = map[Instant]*moment{}
		}
		if m, c.spare = c.spare, nil; m == nil {
			m = &moment{}
		}
		m.at, m.ring.prev, m.ring.next, c.byTime[at] = at, &m.ring, &m.ring, m
		heap.Push(&c.moments, m)
	}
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
		m.at = m.at.Add(min(d, Never.Sub(m.at)))
		c.byTime[m.at] = m
	}
}

// Stop stops t if it is running.
func (c *Clock) Stop(t *Timer) {
	if !t.Running() {
		return
	}
	m := t.moment
	t.prev.next, t.next.prev = t.next, t.prev
	if *t = (Timer{}); m.ring.next == &m.ring {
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
