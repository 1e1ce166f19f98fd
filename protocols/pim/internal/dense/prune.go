// Package dense holds the Prune and Graft machines of dense mode (RFC 3973 §4.4).
//
// A dense source is flooded to every neighbour until that says otherwise. [Prune]
// remembers such a refusal on a downstream interface. [Graft] is the upstream side: it
// prunes a stream that nobody here wants, and grafts it back.
package dense

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// PruneState is the downstream state of §4.4.2.
type PruneState uint8

// The states. PrunePending floods as NoInfo does.
const (
	NoInfo PruneState = iota
	PrunePending
	Pruned
)

// An Interface owns a [Prune] machine.
type Interface interface {
	Clock() *timing.Clock
	// PrunePendingTime is J/P_Override_Interval, or zero if nobody could override a Prune.
	PrunePendingTime() time.Duration
	SendPruneEcho()
	// PruneChanged follows each transition.
	PruneChanged()
}

// Prune is the downstream machine of Figure 2. Its zero value is in NoInfo.
type Prune struct {
	info *pruneInfo // nil in NoInfo, where most stay
}

type pruneInfo struct {
	state        PruneState
	holdTime     time.Duration
	prunePending timer.Timer
	// pruneTimer starts with the Prune, and so ends when the RFC's shorter, later one does.
	pruneTimer timer.Timer
}

// State returns the machine's state.
func (m *Prune) State() PruneState {
	if m.info == nil {
		return NoInfo
	}
	return m.info.state
}

// ReceivePrune handles a Prune that is addressed to this router.
func (m *Prune) ReceivePrune(i Interface, holdTime time.Duration) {
	if m.State() == NoInfo {
		m.begin(i, i.PrunePendingTime())
	}
	if i.Clock().Extend(&m.info.pruneTimer, holdTime, func() { m.Clear(i) }) {
		m.info.holdTime = holdTime
	}
}

// Restore enters Pruned at once, for a Prune that took effect before a restart.
func (m *Prune) Restore(i Interface, holdTime time.Duration) {
	m.Clear(i)
	m.begin(i, 0)
	m.ReceivePrune(i, holdTime)
}

func (m *Prune) begin(i Interface, pending time.Duration) {
	m.info = &pruneInfo{state: Pruned}
	if pending > 0 {
		m.info.state = PrunePending
		i.Clock().Start(&m.info.prunePending, pending, func() {
			m.info.state = Pruned
			i.PruneChanged()
			i.SendPruneEcho()
		})
	}
	i.PruneChanged()
}

// SentStateRefresh gives a Prune its hold time anew.
func (m *Prune) SentStateRefresh(i Interface) {
	if m.State() == Pruned {
		i.Clock().Hold(&m.info.pruneTimer, m.info.holdTime, func() { m.Clear(i) })
	}
}

// Clear enters NoInfo. It handles a Join, a Graft, and the interface becoming RPF_Interface(S).
func (m *Prune) Clear(i Interface) {
	if m.info == nil {
		return
	}
	i.Clock().Stop(&m.info.prunePending)
	i.Clock().Stop(&m.info.pruneTimer)
	m.info = nil
	i.PruneChanged()
}
