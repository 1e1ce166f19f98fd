package reorder

import (
	"container/heap"
	"time"
)

// misorder is how long a gap that both legs have passed stays open, at least. A leg may have
// its own packets out of order.
const misorder = 20 * time.Millisecond

// Legs is the [Queue] of a redundant stream, whose packets are in the order of their positions.
// A gap is given up when both legs have passed it, or when a packet has waited for the limit.
// Its turn is twice the next position.
type Legs struct {
	packets byPosition
	oldest  []*Packet // in the order in which they came

	// Both legs had passed these positions at the last two looks.
	passed, passing Turn
	looked          Instant
}

func startOf(p *Packet) Turn { return Turn(2 * p.Position) }
func endOf(p *Packet) Turn   { return Turn(2 * (p.Position + uint64(p.Span))) }

// before allows for the wrap.
func before(a, b Turn) bool { return int64(a-b) < 0 }

// Add implements [Queue].
func (q *Legs) Add(p *Packet) {
	heap.Push(&q.packets, p)
	q.oldest = append(q.oldest, p)
}

// Len implements [Queue].
func (q *Legs) Len() int { return len(q.packets) }

// Passed implements [Queue].
func (q *Legs) Passed(turn Turn) *Packet {
	if q.Len() == 0 || !q.packets[0].Done && !before(startOf(q.packets[0]), turn) {
		return nil
	}
	p := q.packets[0]
	heap.Pop(&q.packets)
	p.removed = true
	for len(q.oldest) > 0 && q.oldest[0].removed {
		q.oldest = q.oldest[1:]
	}
	return p
}

// Next implements [Queue].
func (q *Legs) Next(turn Turn, c *Conditions) (Step, bool) {
	if q.Len() == 0 {
		return Step{}, false
	}
	if q.looked == 0 {
		q.passing = turn
	}
	if c.Heard-q.looked >= misorder {
		q.passed, q.passing, q.looked = q.passing, Turn(2*c.Reached), c.Now
	}
	head := q.packets[0]
	due := startOf(head) == turn || !before(q.passed, endOf(head)) || c.overdue(q.oldest[0])
	return Step{Packet: head, Send: true, Then: endOf(head)}, due
}

// byPosition is a heap. A heartbeat goes before the message whose number it has.
type byPosition []*Packet

func (h byPosition) Len() int      { return len(h) }
func (h byPosition) Swap(i, j int) { h[i], h[j] = h[j], h[i] }

func (h byPosition) Less(i, j int) bool {
	if h[i].Position == h[j].Position {
		return h[i].Span < h[j].Span
	}
	return before(startOf(h[i]), startOf(h[j]))
}

func (h *byPosition) Push(p any) { *h = append(*h, p.(*Packet)) }

func (h *byPosition) Pop() any {
	last := len(*h) - 1
	(*h)[last] = nil
	*h = (*h)[:last]
	return nil
}
