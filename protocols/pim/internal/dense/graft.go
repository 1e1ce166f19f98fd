package dense

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
)

// GraftState is the upstream state of §4.4.1, towards one neighbour.
type GraftState uint8

// The states. The RFC calls the first one Pruned.
const (
	PrunedUpstream GraftState = iota
	Forwarding
	AckPending
)

// GraftRetryPeriod is the time between two Grafts (§4.8).
const GraftRetryPeriod = 3 * time.Second

// A Route owns a [Graft] machine.
type Route[N comparable] interface {
	joinprune.Route[N]

	SendGraft(to N)
	// Floods reports whether the neighbour's link is dense. Any other is joined as in sparse mode.
	Floods(n N) bool
	// PruneLimit is t_limit.
	PruneLimit(n N) time.Duration
	// PruneLimitChanged tells that the Prune Limit Timer has started or run out.
	PruneLimitChanged()
}

// Graft is the upstream machine of Figure 1.
//
// It is built on the route's Join/Prune machine, since a route may have a dense and a
// sparse neighbour at once. That machine's Join Timer serves as both the Override Timer
// and the Graft Retry Timer, so in AckPending an override is one more Graft.
type Graft[N comparable] struct {
	route Route[N]
	joins *joinprune.Upstream[N]

	neighbors joinprune.Neighbors[N]
	states    [2]GraftState // towards each of those

	pruneLimit timer.Timer
	prunedAt   N // the neighbour to which that timer applies
}

// NewGraft returns a machine that drives a route's Join/Prune machine.
func NewGraft[N comparable](route Route[N], joins *joinprune.Upstream[N]) *Graft[N] {
	return &Graft[N]{route: route, joins: joins}
}

// State returns the state towards a neighbour.
func (m *Graft[N]) State(n N) GraftState {
	for at, neighbor := range m.neighbors {
		if neighbor == n {
			return m.states[at]
		}
	}
	return PrunedUpstream
}

// Update handles a change of olist(S,G) or of RPF'(S). The wanted neighbours are none if
// the olist is empty. The stream has just come unasked from flooding, if that is not zero.
func (m *Graft[N]) Update(wanted joinprune.Neighbors[N], rpfNeighbor, flooding N) {
	joined := m.joins.Neighbors()
	var states [2]GraftState
	for at, n := range wanted {
		switch {
		case !wanted.Has(n):
			states[at] = PrunedUpstream
		case !m.route.Floods(n):
			states[at] = Forwarding
		case m.State(n) == AckPending, !joined.Has(n) && n != flooding:
			states[at] = AckPending
		default:
			states[at] = Forwarding
		}
	}
	m.neighbors = wanted
	m.states = states

	// A neighbour that floods already needs no word, unless it takes periodic Joins.
	if wanted.Has(flooding) && wanted == (joinprune.Neighbors[N]{flooding}) && m.route.NextJoin(flooding) == engine.Never {
		m.joins.Assume(m.Actions(), wanted)
	} else {
		m.joins.Update(m.Actions(), wanted)
	}

	switch {
	case m.joins.State() == joinprune.NotJoined && joined.Has(rpfNeighbor):
		m.limitPrunes(rpfNeighbor)
	case m.joins.State() == joinprune.Joined, rpfNeighbor != m.prunedAt:
		m.CancelPruneLimit()
	}
}

// WouldPrune reports whether the next data packet calls for a Prune.
func (m *Graft[N]) WouldPrune(rpfNeighbor N) bool {
	var none N
	return rpfNeighbor != none && m.joins.State() == joinprune.NotJoined && !m.pruneLimit.Running() && m.route.Floods(rpfNeighbor)
}

// ReceiveData handles a data packet on RPF_Interface(S).
func (m *Graft[N]) ReceiveData(rpfNeighbor N) {
	if m.WouldPrune(rpfNeighbor) {
		m.route.SendPrune(rpfNeighbor)
		m.limitPrunes(rpfNeighbor)
	}
}

// ReceiveStateRefresh handles a State Refresh from RPF'(S). It calls override for t_override.
func (m *Graft[N]) ReceiveStateRefresh(from N, pruneIndicator bool, override func() time.Duration) {
	pruned := m.State(from) == PrunedUpstream
	switch {
	case pruned && pruneIndicator:
		m.limitPrunes(from)
	case pruned:
		m.ReceiveData(from)
	case pruneIndicator:
		m.joins.Override(m.Actions(), override())
	default:
		m.ReceiveGraftAck(from)
	}
}

// SeeJoin handles another router's Join to RPF'(S), which makes our own override needless.
func (m *Graft[N]) SeeJoin() { m.joins.Reschedule(m.Actions()) }

// ReceiveGraftAck handles a Graft Ack.
func (m *Graft[N]) ReceiveGraftAck(from N) {
	for at, n := range m.neighbors {
		if n == from && m.states[at] == AckPending {
			m.states[at] = Forwarding
			m.joins.Reschedule(m.Actions())
		}
	}
}

func (m *Graft[N]) limitPrunes(n N) {
	m.prunedAt = n
	m.route.Clock().Start(&m.pruneLimit, m.route.PruneLimit(n), m.route.PruneLimitChanged)
	m.route.PruneLimitChanged()
}

// CancelPruneLimit stops the Prune Limit Timer.
func (m *Graft[N]) CancelPruneLimit() { m.route.Clock().Stop(&m.pruneLimit) }

// Actions returns the owner to pass to the Join/Prune machine while this one drives it.
func (m *Graft[N]) Actions() joinprune.Route[N] { return graftActions[N]{m.route, m} }

// graftActions turns the Joins of the state AckPending into Grafts.
type graftActions[N comparable] struct {
	Route[N]

	machine *Graft[N]
}

func (a graftActions[N]) SendJoin(to N) {
	if a.machine.State(to) == AckPending {
		a.SendGraft(to)
	} else {
		a.Route.SendJoin(to)
	}
}

func (a graftActions[N]) NextJoin(to N) engine.Instant {
	if a.machine.State(to) == AckPending {
		return a.Clock().Now().Add(GraftRetryPeriod)
	}
	return a.Route.NextJoin(to)
}
