// Package backup is the machine by which a router forwards a channel on a LAN in another
// router's place. There are two occasions.
//
// A takeover. A standby has joined the channel, and its dataplane has begun to forward
// because the forwarder's copies are missing. That router may be dead or starved, or a switch
// may only be hiding its copies. So the standby claims the channel by an Assert that is made
// to win, which leaves one forwarder in each case.
//
//	NoInfo, Armed -> Claiming <-> Claimed -> Lapsed -> Claiming
//
// A handover. A router that has lost its role forwards until its successor does.
//
//	NoInfo -> HandingOver -> Relieved -> NoInfo
//
// Both end when the dataplane sees the other router's copies, and stops by itself.
//
// The reverse is needed beside a router that cannot hear us, since no Assert stops that one.
// The rightful forwarder then holds its own copies back for as long as it sees the other's.
//
//	NoInfo <-> Deferring
package backup

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// State is the state of a route on an interface.
type State uint8

// The states. All from Claiming on forward.
const (
	NoInfo State = iota
	// Armed holds the copies back, and knows that it can see the forwarder's.
	Armed
	// Deferring holds them back although we are the forwarder.
	Deferring
	// Claiming waits a moment before it asserts, in case the forwarder's copies are only late.
	Claiming
	// Claimed has asserted.
	Claimed
	// Lapsed has given its claim up because the stream has stopped. It may be we who are
	// starved now, and a router with no standby would never get past the claim.
	Lapsed
	// HandingOver waits for the successor to forward.
	HandingOver
	// Relieved has heard the successor assert, and lets its own packets in flight arrive.
	Relieved
)

// claimTime is how long Claiming lasts. Any duplicates last as long.
const claimTime = 20 * time.Millisecond

// An Interface owns a [Machine].
type Interface interface {
	Clock() *timing.Clock
	// Packets counts those that have come from upstream.
	Packets() uint64
	// IdleTime is how long a stream must pause to count as idle.
	IdleTime() time.Duration
	// AllStandBy reports whether every neighbour on the link is a standby too.
	AllStandBy() bool
	// Claim sends an Assert with [Machine.Metric], and Release ends it with an AssertCancel.
	Claim()
	Release()
	// BackupChanged follows each transition.
	BackupChanged(previous State)
}

// A Machine in its zero value is in NoInfo.
type Machine struct {
	info *info // nil in NoInfo, where most stay
}

type info struct {
	state State
	// proven says that the forwarder's copies were seen before they went missing.
	proven  bool
	metric  wire.Metric // of the claim
	timer   timer.Timer
	packets uint64 // when the timer started
}

// Covers reports whether the state forwards.
func (s State) Covers() bool { return s >= Claiming }

// TakenOver reports whether the state is one of a takeover.
func (s State) TakenOver() bool { return s.Claims() || s == Lapsed }

// Claims reports whether the state asserts with [Machine.Metric].
func (s State) Claims() bool { return s == Claiming || s == Claimed }

// State returns the machine's state.
func (m *Machine) State() State {
	if m.info == nil {
		return NoInfo
	}
	return m.info.state
}

// Metric returns that of the claim, in a state that makes one.
func (m *Machine) Metric() wire.Metric { return m.info.metric }

// TakeOver follows the dataplane, which has begun to forward. The rival's metric is that
// of the Assert that we had lost, or else infinite.
func (m *Machine) TakeOver(i Interface, proven bool, rival wire.Metric) {
	if m.State().Covers() {
		return
	}
	m.enter(i, Claiming)
	m.info.proven = proven
	m.info.metric = outbid(firstClaim(i.AllStandBy()), rival)
	m.claimSoon(i)
}

func (m *Machine) claimSoon(i Interface) {
	m.enter(i, Claiming)
	i.Clock().Start(&m.info.timer, claimTime, func() {
		m.enter(i, Claimed)
		i.Claim()
		m.whenIdle(i, func() { m.lapse(i) })
	})
}

func (m *Machine) lapse(i Interface) {
	m.enter(i, Lapsed)
	i.Release()
}

// whenIdle calls a function once no packet has come for the idle time.
func (m *Machine) whenIdle(i Interface, idle func()) {
	m.info.packets = i.Packets()
	i.Clock().Start(&m.info.timer, i.IdleTime(), func() {
		if i.Packets() == m.info.packets {
			idle()
		} else {
			m.whenIdle(i, idle)
		}
	})
}

// ReceiveData handles a packet from upstream.
func (m *Machine) ReceiveData(i Interface) {
	if m.State() == Lapsed {
		m.claimSoon(i)
	}
}

// HandOver begins a handover, which ends when the stream is idle or the time is up.
func (m *Machine) HandOver(i Interface, limit time.Duration) {
	m.enter(i, HandingOver)
	i.Release()
	m.awaitSuccessor(i, limit)
}

func (m *Machine) awaitSuccessor(i Interface, left time.Duration) {
	wait := min(left, i.IdleTime())
	m.info.packets = i.Packets()
	i.Clock().Start(&m.info.timer, wait, func() {
		if wait == left || i.Packets() == m.info.packets {
			m.stop(i)
		} else {
			m.awaitSuccessor(i, left-wait)
		}
	})
}

// Relieve ends a handover shortly, or begins one that is about to end. The dataplane
// stops sooner, and exactly, if it can see the successor's copies.
func (m *Machine) Relieve(i Interface) {
	m.enter(i, Relieved)
	i.Clock().Start(&m.info.timer, forwarding.MaxOverlap, func() { m.stop(i) })
}

// ReceiveAssert handles a neighbour's Assert, which is no AssertCancel. It reports whether
// the Assert machine is to have it too.
func (m *Machine) ReceiveAssert(i Interface, theirs wire.Metric) (passOn bool) {
	switch m.State() {
	case Claiming, Lapsed:
		m.info.metric = outbid(m.info.metric, theirs)
		return m.State() == Lapsed
	case Claimed:
		if beats(m.info.metric, theirs) {
			m.claimSoon(i) // that router may have just begun to forward, and then we yield
			return false
		}
	case HandingOver:
		m.Relieve(i)
	case NoInfo, Armed, Deferring, Relieved:
	}
	return true
}

// Outranked handles a lost claim. Only a router whose metric cannot be beaten may be both
// the winner and starved, so a proven takeover goes on beside such a one.
func (m *Machine) Outranked(i Interface, winner wire.Metric) {
	unbeatable := winner == wire.Metric{}
	if m.State() == Claimed && (!m.info.proven || !unbeatable) {
		m.Clear(i)
	}
}

// Arm follows the dataplane, which has seen another router's copies and holds its own back.
func (m *Machine) Arm(i Interface) {
	m.Clear(i)
	m.enter(i, Armed)
	m.info.proven = true
}

// Defer follows the dataplane, which has seen the copies of a router that cannot hear us.
func (m *Machine) Defer(i Interface) {
	m.Clear(i)
	m.enter(i, Deferring)
}

func (m *Machine) stop(i Interface) {
	proven := m.info.proven
	m.Clear(i)
	if proven {
		m.enter(i, Armed)
	}
}

// Clear enters NoInfo, and gives up any claim.
func (m *Machine) Clear(i Interface) {
	previous := m.State()
	if previous == NoInfo {
		return
	}
	i.Clock().Stop(&m.info.timer)
	m.info = nil
	if previous.Claims() {
		i.Release()
	}
	i.BackupChanged(previous)
}

func (m *Machine) enter(i Interface, state State) {
	previous := m.State()
	if m.info == nil {
		m.info = &info{}
	}
	i.Clock().Stop(&m.info.timer)
	m.info.state = state
	i.BackupChanged(previous)
}
