// Package rpt holds the (S,G,rpt) machines, which prune one source from a group's shared
// tree (RFC 7761 §4.5.3, §4.5.7).
//
// A (*,G) Join undoes every such Prune that its own message does not repeat. That is what
// the two transient states of [Downstream] are for, and [UpstreamState] relies on it.
package rpt

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// DownstreamState is the per-interface (S,G,rpt) state of §4.5.3.
type DownstreamState uint8

// The states. The last two last only until the end of a message.
const (
	NoInfo DownstreamState = iota
	Prune
	PrunePending
	PruneTmp
	PrunePendingTmp
)

// An Interface owns a [Downstream] machine.
type Interface interface {
	Clock() *timing.Clock
	// PrunePendingTime is J/P_Override_Interval(I), or zero if nobody could override a Prune.
	PrunePendingTime() time.Duration
	// RPTChanged follows each transition, but for those between a state and its transient twin.
	RPTChanged()
}

// Downstream is the machine of Figure 4. Its zero value is in NoInfo.
type Downstream struct {
	info *info // nil in NoInfo, where most stay
}

type info struct {
	state        DownstreamState
	expiry       timer.Timer
	prunePending timer.Timer
}

// State returns the machine's state.
func (m *Downstream) State() DownstreamState {
	if m.info == nil {
		return NoInfo
	}
	return m.info.state
}

// Pruned reports whether the interface is in prunes(S,G,rpt).
func (m *Downstream) Pruned() bool { return m.State() == Prune || m.State() == PruneTmp }

// ReceiveWildcardJoin handles a Join(*,G).
func (m *Downstream) ReceiveWildcardJoin() {
	switch m.State() {
	case Prune:
		m.info.state = PruneTmp
	case PrunePending:
		m.info.state = PrunePendingTmp
	case NoInfo, PruneTmp, PrunePendingTmp:
	}
}

// ReceiveJoin handles a Join(S,G,rpt).
func (m *Downstream) ReceiveJoin(i Interface) {
	if m.State() == Prune || m.State() == PrunePending {
		m.Clear(i)
	}
}

// ReceivePrune handles a Prune(S,G,rpt).
func (m *Downstream) ReceivePrune(i Interface, holdTime time.Duration) {
	switch m.State() {
	case NoInfo:
		m.begin(i, i.PrunePendingTime())
	case PruneTmp:
		m.info.state = Prune
	case PrunePendingTmp:
		m.info.state = PrunePending
	case Prune, PrunePending:
	}
	i.Clock().Extend(&m.info.expiry, holdTime, func() { m.Clear(i) })
}

// Restore enters Prune at once, for a Prune that took effect before a restart.
func (m *Downstream) Restore(i Interface, holdTime time.Duration) {
	m.Clear(i)
	m.begin(i, 0)
	m.ReceivePrune(i, holdTime)
}

func (m *Downstream) begin(i Interface, pending time.Duration) {
	m.info = &info{state: Prune}
	if pending > 0 {
		m.info.state = PrunePending
		i.Clock().Start(&m.info.prunePending, pending, func() {
			m.info.state = Prune
			i.RPTChanged()
		})
	}
	i.RPTChanged()
}

// EndOfMessage ends a message that held a Join(*,G).
func (m *Downstream) EndOfMessage(i Interface) {
	if m.State() == PruneTmp || m.State() == PrunePendingTmp {
		m.Clear(i)
	}
}

// Clear enters NoInfo.
func (m *Downstream) Clear(i Interface) {
	if m.info == nil {
		return
	}
	i.Clock().Stop(&m.info.expiry)
	i.Clock().Stop(&m.info.prunePending)
	m.info = nil
	i.RPTChanged()
}
