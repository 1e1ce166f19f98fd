// Package joinprune holds the Join/Prune machines of sparse mode (RFC 7761 §4.5).
//
// [Downstream] remembers that the routers on an interface have joined a tree. [Upstream]
// joins that tree in turn. The RFC draws each twice, for (*,G) and for (S,G), with the
// same states and actions, so one machine serves for both.
//
// A router has millions of these. They keep no pointer to their owner, which is passed
// with each event instead.
package joinprune

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// DownstreamState is DownstreamJPState of RFC 7761 §4.5.1 and §4.5.2.
type DownstreamState uint8

// The states. PrunePending forwards as Join does.
const (
	NoInfo DownstreamState = iota
	Join
	PrunePending
)

// An Interface owns a [Downstream] machine.
type Interface interface {
	Clock() *timing.Clock
	// PrunePendingTime is J/P_Override_Interval(I), or zero if nobody could override a Prune.
	PrunePendingTime() time.Duration
	SendPruneEcho()
	// JoinChanged follows each transition from or to NoInfo.
	JoinChanged()
}

// Downstream is the per-interface machine of Figures 2 and 3. Its zero value is in NoInfo.
type Downstream struct {
	state        DownstreamState
	expiry       timer.Timer
	prunePending *timer.Timer
}

// State returns the machine's state.
func (m *Downstream) State() DownstreamState { return m.state }

// ReceiveJoin handles a Join that is addressed to this router.
func (m *Downstream) ReceiveJoin(i Interface, holdTime time.Duration) {
	previous := m.state
	m.state = Join
	m.stopPrunePending(i)
	i.Clock().Extend(&m.expiry, holdTime, func() { m.Clear(i) })
	if previous == NoInfo {
		i.JoinChanged()
	}
}

// ReceivePrune handles a Prune that is addressed to this router.
func (m *Downstream) ReceivePrune(i Interface) {
	if m.state != Join {
		return
	}
	wait := i.PrunePendingTime()
	if wait == 0 {
		m.Clear(i)
		return
	}
	m.state = PrunePending
	m.prunePending = &timer.Timer{}
	i.Clock().Start(m.prunePending, wait, func() {
		m.Clear(i)
		i.SendPruneEcho()
	})
}

// Clear enters NoInfo.
func (m *Downstream) Clear(i Interface) {
	if m.state == NoInfo {
		return
	}
	m.state = NoInfo
	m.stopPrunePending(i)
	i.Clock().Stop(&m.expiry)
	i.JoinChanged()
}

func (m *Downstream) stopPrunePending(i Interface) {
	i.Clock().Stop(m.prunePending)
	m.prunePending = nil
}
