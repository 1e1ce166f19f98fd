package joinprune

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// UpstreamState is UpstreamJPState of RFC 7761 §4.5.4 and §4.5.5.
type UpstreamState uint8

// The states. A route that has no RPF neighbour is NotJoined.
const (
	NotJoined UpstreamState = iota
	Joined
)

// Neighbors are the routers that a route joins: RPF', and during a switchover the
// neighbour on the second path. The zero N stands for none.
type Neighbors[N comparable] [2]N

// Has reports whether n is a neighbour, and one of these.
func (ns Neighbors[N]) Has(n N) bool {
	var none N
	return n != none && (n == ns[0] || n == ns[1])
}

// All yields those that are present.
func (ns Neighbors[N]) All(yield func(N) bool) {
	var none N
	for _, n := range ns {
		if n != none && !yield(n) {
			return
		}
	}
}

// A Route owns an [Upstream] machine.
type Route[N comparable] interface {
	Clock() *timing.Clock
	SendJoin(to N)
	SendPrune(to N)
	// NextJoin is t_periodic from now, or never if the neighbour needs no refresh.
	NextJoin(to N) engine.Instant
	// StartJoinTimer sets a timer to call [Upstream.Refresh].
	StartJoinTimer(t *timer.Timer, at engine.Instant)
}

// Upstream is the machine of Figures 5 and 6. Its zero value is NotJoined.
type Upstream[N comparable] struct {
	state     UpstreamState
	neighbors Neighbors[N]
	joinTimer timer.Timer
}

// State returns the machine's state.
func (m *Upstream[N]) State() UpstreamState { return m.state }

// Neighbors returns those that are joined.
func (m *Upstream[N]) Neighbors() Neighbors[N] { return m.neighbors }

// Update handles a change of JoinDesired, or one of RPF' that is not due to an Assert.
// The new neighbours are none if no Join is desired.
func (m *Upstream[N]) Update(r Route[N], next Neighbors[N]) {
	if m.move(r, next) {
		m.Refresh(r)
	}
}

// Assume is [Upstream.Update] for a neighbour that forwards already, and needs no Join yet.
func (m *Upstream[N]) Assume(r Route[N], next Neighbors[N]) {
	if m.move(r, next) {
		m.Reschedule(r)
	}
}

// Restore goes on with the neighbour that an earlier daemon had joined. The Join Timer
// repeats the Join after a delay.
func (m *Upstream[N]) Restore(r Route[N], joined N, delay time.Duration) {
	m.move(r, Neighbors[N]{joined})
	r.StartJoinTimer(&m.joinTimer, r.Clock().Now().Add(delay))
}

// move prunes the neighbours that are left, and reports whether any is new.
func (m *Upstream[N]) move(r Route[N], next Neighbors[N]) (anyNew bool) {
	old := m.neighbors
	m.neighbors = next
	m.state = Joined
	if next == (Neighbors[N]{}) {
		m.state = NotJoined
		r.Clock().Stop(&m.joinTimer)
	}
	for n := range old.All {
		if !next.Has(n) {
			r.SendPrune(n)
		}
	}
	for n := range next.All {
		anyNew = anyNew || !old.Has(n)
	}
	return anyNew
}

// FollowAssert handles a change of RPF' that is due to an Assert. The loser needs no Prune.
func (m *Upstream[N]) FollowAssert(r Route[N], winner N, override time.Duration) {
	if m.state == Joined {
		m.neighbors[0] = winner
		m.Override(r, override)
	}
}

// Override lowers the Join Timer to t_override. It answers a Prune that another router
// has sent to RPF', and a new generation ID of RPF'.
func (m *Upstream[N]) Override(r Route[N], override time.Duration) {
	r.Clock().Lower(&m.joinTimer, override)
}

// Suppress raises the Join Timer to t_joinsuppress. It answers a Join that another
// router has sent to RPF'.
func (m *Upstream[N]) Suppress(r Route[N], suppress time.Duration) {
	clock := r.Clock()
	if m.state == Joined && !clock.Longer(&m.joinTimer, suppress) {
		r.StartJoinTimer(&m.joinTimer, clock.Now().Add(suppress))
	}
}

// Refresh handles the expiry of the Join Timer.
func (m *Upstream[N]) Refresh(r Route[N]) {
	for n := range m.neighbors.All {
		r.SendJoin(n)
	}
	m.Reschedule(r)
}

// Reschedule sets the Join Timer to t_periodic. The timer runs even if no Join is ever
// due, so that an override can lower it.
func (m *Upstream[N]) Reschedule(r Route[N]) {
	if m.state == NotJoined {
		return
	}
	next := engine.Never
	for n := range m.neighbors.All {
		next = min(next, r.NextJoin(n))
	}
	r.StartJoinTimer(&m.joinTimer, next)
}
