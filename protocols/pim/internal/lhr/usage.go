package lhr

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Usage is what a channel has carried while an LHR was in its list, so far or in all.
type Usage struct {
	LHR        netip.Addr
	Interface  string
	Start, End engine.Instant
	Octets     uint64
	Ended      bool
}

// A meter reads a route's counter at most once, for all the LHRs of one update.
type meter struct {
	route  Route
	read   bool
	octets uint64
}

func (m *meter) reading() uint64 {
	if !m.read {
		m.read = true
		m.octets = m.route.Octets()
	}
	return m.octets
}

// follow opens or closes an LHR's record. Its state is nil if it is gone.
func (m *meter) follow(e *member, state *State, accounting bool) {
	wanted := state != nil && accounting
	switch {
	case wanted && e.usage == nil:
		e.usage = &Usage{LHR: e.addr, Interface: state.Via.Interface, Start: m.route.Clock().Now(), Octets: m.reading()}
		m.report(e, false)
	case !wanted && e.usage != nil:
		m.report(e, true)
		e.usage = nil
	}
}

func (m *meter) report(e *member, ended bool) {
	u := *e.usage
	u.End = m.route.Clock().Now()
	u.Octets = m.reading() - min(u.Octets, m.reading())
	u.Ended = ended
	m.route.Account(u)
}

// scheduleCheckpoint keeps all routes in step, so that their figures are stored together.
func (m *Merged) scheduleCheckpoint(r Route) {
	clock := r.Clock()
	period := m.policy.Checkpoint
	switch {
	case period == 0 || len(m.members) == 0:
		clock.Stop(&m.checkpoint)
	case !m.checkpoint.Running():
		next := clock.Now().Add(period)
		clock.StartAt(&m.checkpoint, next-next%engine.Instant(period), func() { m.reportAll(r) })
	}
}

func (m *Merged) reportAll(r Route) {
	meter := meter{route: r}
	for _, addr := range addrset.Keys(m.members) {
		if e := m.members[addr]; e.usage != nil {
			meter.report(e, false)
		}
	}
	r.UpdateSoon() // which sets the timer again
}
