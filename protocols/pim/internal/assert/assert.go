// Package assert is the Assert machine, which leaves one forwarder on a LAN (RFC 7761 §4.6).
//
// The RFC draws it for (S,G) in Figure 8 and for (*,G) in Figure 9. The two differ in the
// RPT bit of the metric and in their macros, which the owner supplies. Dense mode uses the
// machine of (S,G).
package assert

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The timers of §4.11.
const (
	Time             = 180 * time.Second
	OverrideInterval = 3 * time.Second
)

// State is the Assert state of a route on an interface.
type State uint8

// The states.
const (
	NoInfo State = iota
	Winner
	Loser
)

// A Metric is the assert_metric of §4.6.3: a router's metric, and its address to break a tie.
type Metric struct {
	wire.Metric

	Addr netip.Addr
}

// Beats reports whether m is preferred to other.
func (m Metric) Beats(other Metric) bool {
	if m.RPT != other.RPT {
		return other.RPT
	}
	return cmp.Or(cmp.Compare(other.Preference, m.Preference), cmp.Compare(other.Cost, m.Cost), m.Addr.Compare(other.Addr)) > 0
}

// An Interface owns a [Machine].
type Interface interface {
	Clock() *timing.Clock
	CouldAssert() bool
	AssertTrackingDesired() bool
	// AssertMetric is spt_assert_metric for (S,G), and rpt_assert_metric for (*,G).
	AssertMetric() Metric
	// SendAssert names the route's own source, unless it is given another.
	SendAssert(source netip.Addr, m wire.Metric)
	// AssertChanged follows each action.
	AssertChanged(previous State)
}

// A Machine in its zero value is in NoInfo.
type Machine struct {
	info *info // nil in NoInfo, where most stay
}

type info struct {
	state  State
	winner Metric
	timer  timer.Timer
}

// State returns the machine's state.
func (m *Machine) State() State {
	if m.info == nil {
		return NoInfo
	}
	return m.info.state
}

// Winner returns AssertWinnerMetric, whose address is AssertWinner. It is zero in NoInfo.
func (m *Machine) Winner() Metric {
	if m.info == nil {
		return Metric{}
	}
	return m.info.winner
}

// ReceiveAssert handles a neighbour's Assert, and reports whether we lost to that.
func (m *Machine) ReceiveAssert(i Interface, theirs Metric) (lost bool) {
	state := m.State()
	if state == Loser && theirs.Addr != m.Winner().Addr {
		lost = theirs.Beats(m.Winner())
		if lost {
			m.lose(i, theirs)
		}
		return lost
	}

	// An Assert for the other tree can be answered, but cannot be lost to.
	better := theirs.RPT == i.AssertMetric().RPT && acceptable(i, theirs)
	switch {
	case better && (state != NoInfo || i.AssertTrackingDesired()):
		m.lose(i, theirs)
		return true
	case better:
	case state == Loser:
		m.Clear(i)
	case i.CouldAssert():
		m.win(i, netip.Addr{})
	}
	return false
}

// acceptable compares with my_assert_metric, which is infinite unless we could assert.
func acceptable(i Interface, theirs Metric) bool {
	if i.CouldAssert() {
		return theirs.Beats(i.AssertMetric())
	}
	return theirs.Metric != wire.InfiniteMetric()
}

// ReceiveData handles a packet that another router has forwarded onto the link.
//
// The Assert of (*,G) names the packet's source, so that a router on that source's tree
// answers. Each source may need that, so (*,G) asserts whatever its state.
func (m *Machine) ReceiveData(i Interface, source netip.Addr) {
	wildcard := i.AssertMetric().RPT
	if (m.State() == NoInfo || wildcard) && i.CouldAssert() {
		m.win(i, source)
	}
}

// ReceiveJoin handles a Join that is addressed to us, by a router that has missed the Assert.
func (m *Machine) ReceiveJoin(i Interface) {
	if m.State() == Loser {
		m.Clear(i)
	}
}

// Claim asserts whatever the state. It is for a router that knows its metric to be the best.
func (m *Machine) Claim(i Interface) { m.win(i, netip.Addr{}) }

// Review makes the transitions that a change of the macros or of our metric calls for.
func (m *Machine) Review(i Interface) {
	switch m.State() {
	case Winner:
		if !i.CouldAssert() {
			m.Cancel(i)
		} else if m.Winner() != i.AssertMetric() {
			m.win(i, netip.Addr{}) // so that a loser whose route is now better need not wait
		}
	case Loser:
		if !i.AssertTrackingDesired() || !acceptable(i, m.Winner()) {
			m.Clear(i)
		}
	case NoInfo:
	}
}

// win is the actions A1 and A3.
func (m *Machine) win(i Interface, source netip.Addr) {
	ours := i.AssertMetric()
	m.enter(i, Winner, ours)
	i.SendAssert(source, ours.Metric)
	i.Clock().Start(&m.info.timer, Time-OverrideInterval, func() { m.win(i, netip.Addr{}) })
}

// lose is the actions A2 and A6.
func (m *Machine) lose(i Interface, winner Metric) { m.loseFor(i, winner, Time) }

func (m *Machine) loseFor(i Interface, winner Metric, d time.Duration) {
	m.enter(i, Loser, winner)
	i.Clock().Start(&m.info.timer, d, func() { m.Clear(i) })
}

func (m *Machine) enter(i Interface, state State, winner Metric) {
	previous := m.State()
	if m.info == nil {
		m.info = &info{}
	}
	m.info.state = state
	m.info.winner = winner
	i.AssertChanged(previous)
}

// Cancel enters NoInfo. A winner first sends an AssertCancel, which is the action A4.
func (m *Machine) Cancel(i Interface) {
	if m.State() == Winner {
		i.SendAssert(netip.Addr{}, wire.InfiniteMetric())
	}
	m.Clear(i)
}

// Clear is the action A5. The owner calls it when the winner restarts or times out, and
// when the interface stops being the RPF interface.
func (m *Machine) Clear(i Interface) {
	if m.info == nil {
		return
	}
	previous := m.info.state
	i.Clock().Stop(&m.info.timer)
	m.info = nil
	i.AssertChanged(previous)
}

// RestoreWinner takes up an Assert that was won before a restart. Its metric is unknown,
// so the next [Machine.Review] asserts again.
func (m *Machine) RestoreWinner(i Interface) { m.enter(i, Winner, Metric{}) }

// RestoreLoser takes up an Assert that was lost before a restart, and gives the winner
// some time to confirm it. Any winner answers our worse Assert with its own metric.
func (m *Machine) RestoreLoser(i Interface, winner netip.Addr, patience time.Duration) {
	best := wire.Metric{RPT: i.AssertMetric().RPT}
	m.loseFor(i, Metric{Metric: best, Addr: winner}, patience)
	i.SendAssert(netip.Addr{}, wire.InfiniteMetric())
}
