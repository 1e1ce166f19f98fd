package share

import (
	"container/list"
	"net/netip"
	"sync"
)

// A Queue holds packets, and serves the links in turn, and the senders of each link in turn.
// So a packet waits for at most one of each other link, however many those have sent.
// It is safe for concurrent use.
type Queue[T any] struct {
	limit int
	ready chan struct{}

	mu    sync.Mutex
	links rotation[int, rotation[netip.Addr, list.List]]
	// lone is the one packet of a queue that was empty. It needs no turns, which take long to set up.
	lone    arrival[T]
	hasLone bool
}

type arrival[T any] struct {
	entry[T]

	link   int
	sender netip.Addr
}

type entry[T any] struct {
	packet T
	cost   int
}

const (
	// overhead is about what the queue needs for a packet with a sender of its own, in octets.
	overhead = 320
	// quietCost is what a sender may have waiting when its link has used up its share.
	quietCost = 16 << 10
)

// NewQueue returns one that holds some octets, and a reserve beyond them.
func NewQueue[T any](limit int) *Queue[T] {
	return &Queue[T]{limit: limit, ready: make(chan struct{}, 1)}
}

// Push reports whether there was room. A link's packets keep their order if they are given the same sender.
func (q *Queue[T]) Push(link int, sender netip.Addr, octets int, packet T) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.hasLone {
		q.enqueue(q.takeLone())
	}
	if !q.hasRoom(link, sender) {
		return false
	}
	a := arrival[T]{entry[T]{packet, octets + overhead}, link, sender}
	if q.links.cost == 0 {
		q.lone, q.hasLone = a, true
	} else {
		q.enqueue(a)
	}
	q.signal()
	return true
}

func (q *Queue[T]) enqueue(a arrival[T]) {
	q.links.charge(a.link, a.cost).charge(a.sender, a.cost).PushBack(a.entry)
}

func (q *Queue[T]) takeLone() arrival[T] {
	a := q.lone
	q.lone, q.hasLone = arrival[T]{}, false
	return a
}

func (q *Queue[T]) hasRoom(link int, sender netip.Addr) bool {
	l := q.links.byKey[link]
	if l == nil {
		return Admits(q.limit, q.links.cost, 0)
	}
	s := l.value.byKey[sender]
	quiet := s == nil || s.cost < quietCost
	// Senders can be forged, so the quiet ones of a full link get only a part of the reserve.
	return Admits(q.limit, q.links.cost, l.cost) || quiet && q.links.cost < q.limit+q.limit/32
}

// Ready has a value whenever [Queue.Pop] may have a packet.
func (q *Queue[T]) Ready() <-chan struct{} { return q.ready }

func (q *Queue[T]) signal() {
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// Pop returns the next packet, without waiting.
func (q *Queue[T]) Pop() (packet T, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.hasLone {
		return q.takeLone().packet, true
	}
	if q.links.cost == 0 {
		return packet, false
	}
	senders := q.links.first()
	packets := senders.first()
	e, _ := packets.Remove(packets.Front()).(entry[T])
	senders.served(e.cost)
	q.links.served(e.cost)
	if q.links.cost > 0 {
		q.signal()
	}
	return e.packet, true
}

// A rotation holds those who have something waiting, in the order of their turns.
type rotation[K comparable, V any] struct {
	byKey map[K]*member[K, V]
	turns []*member[K, V]
	cost  int // of all members
}

type member[K comparable, V any] struct {
	key   K
	value V
	cost  int
}

// charge adds to what a member has waiting. A new one goes last.
func (r *rotation[K, V]) charge(key K, cost int) *V {
	m := r.byKey[key]
	if m == nil {
		if r.byKey == nil {
			r.byKey = map[K]*member[K, V]{}
		}
		m = &member[K, V]{key: key}
		r.byKey[key] = m
		r.turns = append(r.turns, m)
	}
	m.cost += cost
	r.cost += cost
	return &m.value
}

func (r *rotation[K, V]) first() *V { return &r.turns[0].value }

// served ends the first member's turn.
func (r *rotation[K, V]) served(cost int) {
	m := r.turns[0]
	r.turns[0] = nil
	r.turns = r.turns[1:]
	m.cost -= cost
	r.cost -= cost
	if m.cost > 0 {
		r.turns = append(r.turns, m)
	} else {
		delete(r.byKey, m.key)
	}
}
