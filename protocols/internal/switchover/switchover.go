// Package switchover is the machine of make before break, for PIM and the proxy.
//
// A channel that must change its incoming interface keeps the old path until the
// stream comes by the new one, and the dataplane merges the two meanwhile:
//
//	Queued -> Recording -> Waiting <-> Stalled -> Draining -> Filtering -> NoSwitchover
//	                    \-> Live
//
// A channel is Queued only while the merge has no room for its packets. So many channels move
// in batches, and live-live protects some wholly and the others not at all.
//
// The machine keeps the phase and its timer. Its owner knows what the two paths are,
// and joins or prunes them as the phase says.
package switchover

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// An Owner has the channels that are switching.
type Owner interface {
	Clock() *timer.Clock
	// Timeout is how long to wait for the new path.
	Timeout() time.Duration
	// Room returns the merge's memory, and how many packets that may hold.
	Room() (room *forwarding.Room, capacity uint64)
	// Load is that of all the channels together.
	Load() engine.MergeLoad
	// SwapPaths makes the second path the first. It reports whether the two are on
	// different interfaces, without which there is nothing to filter.
	SwapPaths() (distinct bool)
	// PhaseChanged follows every transition.
	PhaseChanged()
}

// A Watcher sees the stream's packets, and calls [Machine.Delivered] at the first
// that comes by the new path.
type Watcher interface {
	// Packets counts what the channels have carried.
	Packets() uint64
	// Overdue decides what follows a timeout. Idle means that neither path delivered.
	Overdue(idle bool) Verdict
}

// A Verdict is what follows a timeout.
type Verdict uint8

// The verdicts.
const (
	KeepWaiting Verdict = iota
	Stall
	CutOver
)

// A Plan says how a switchover runs.
type Plan struct {
	// Window is how long the merge remembers a packet. With none, the dataplane
	// flips to the new path at its first packet.
	Window time.Duration
	// Watcher may be nil. The new path is then taken to deliver within the timeout.
	Watcher Watcher
	// Live keeps both paths.
	Live bool
	// Unused says that the old path has forwarded nothing that needs recording.
	Unused bool
}

// A Machine is one switchover. The zero Machine is in the phase NoSwitchover.
type Machine struct {
	owner    Owner
	watcher  Watcher
	timer    timer.Timer
	window   time.Duration
	packets  uint64 // when the wait began
	claim    claim
	phase    forwarding.Phase
	live     bool
	unused   bool
	disjoint bool // at the last look
	evicted  bool // from live-live, for which it is to queue again
}

// Phase returns the machine's state.
func (m *Machine) Phase() forwarding.Phase { return m.phase }

// Live reports whether the second path is meant to stay.
func (m *Machine) Live() bool { return m.live }

// JoinsBoth reports whether both paths are to be joined.
func (m *Machine) JoinsBoth() bool {
	return m.waiting() || m.phase == forwarding.Draining || m.phase == forwarding.Live
}

// Merging reports whether the dataplane knows of the second path.
func (m *Machine) Merging() bool {
	return m.phase != forwarding.NoSwitchover && m.phase != forwarding.Queued
}

// Protection returns what the machine does for a channel that live-live concerns.
func (m *Machine) Protection() forwarding.ProtectionStatus {
	switch {
	case m.phase == forwarding.Live && m.disjoint:
		return forwarding.DifferentPackets
	case m.phase == forwarding.Live:
		return forwarding.Protected
	case m.phase == forwarding.Queued && m.live, m.evicted:
		return forwarding.NoRoom
	default:
		return forwarding.Pending
	}
}

// Undelivered reports whether the new path has yet to bring its first packet.
func (m *Machine) Undelivered() bool { return m.phase == forwarding.Recording || m.waiting() }

func (m *Machine) waiting() bool {
	return m.phase == forwarding.Waiting || m.phase == forwarding.Stalled
}

// SecondPath returns what the dataplane is to do with the second path's interface.
func (m *Machine) SecondPath(name string, ordered bool) forwarding.SecondPath {
	if !m.Merging() {
		return forwarding.SecondPath{}
	}
	// A pruned path may go on, for other routers. If it were the faster one, what it
	// brought at the end of the merge would come again by the first. Only Registers
	// are sure to be late, and to stop.
	lateRegisters := m.phase == forwarding.Filtering && name == engine.RegisterTunnel
	return forwarding.SecondPath{
		Interface: name,
		Accept:    m.JoinsBoth() || lateRegisters,
		Merge:     m.window > 0,
		Successor: m.waiting() || m.phase == forwarding.Draining,
		Ordered:   ordered && m.window > 0,
		Report:    m.waiting(),
	}
}

// Begin starts a switchover, in place of any other.
func (m *Machine) Begin(owner Owner, plan Plan) {
	owner.Clock().Stop(&m.timer)
	m.releaseRoom()
	*m = Machine{owner: owner, watcher: plan.Watcher, window: plan.Window, live: plan.Live, unused: plan.Unused}
	m.seekRoom()
}

func (m *Machine) seekRoom() {
	switch admitted := m.claimRoom(m.owner.Load()); {
	case !admitted && m.phase == forwarding.Queued:
		m.startTimer()
	case !admitted:
		m.unused = false
		m.enter(forwarding.Queued)
	case m.window == 0 || m.unused:
		m.unused = false
		m.joinSecondPath()
	default:
		m.enter(forwarding.Recording)
	}
}

// Delivered tells that the stream has come by the new path.
func (m *Machine) Delivered() {
	if m.waiting() {
		m.enter(forwarding.Draining)
	}
}

// Promote turns the spare path of live-live into the new path of a switchover.
func (m *Machine) Promote() {
	m.live = false
	m.wait(forwarding.Waiting)
}

// CutOver makes the second path the first at once, and so prunes the old one.
func (m *Machine) CutOver() {
	if m.owner.SwapPaths() {
		m.enter(forwarding.Filtering)
	} else {
		m.End()
	}
}

// Cancel keeps the first path. The second may have delivered something, once joined.
func (m *Machine) Cancel() {
	if m.phase == forwarding.Queued || m.phase == forwarding.Recording {
		m.End()
	} else {
		m.enter(forwarding.Filtering)
	}
}

// End drops the second path at once.
func (m *Machine) End() {
	if m.phase == forwarding.NoSwitchover {
		return
	}
	m.owner.Clock().Stop(&m.timer)
	m.releaseRoom()
	m.phase = forwarding.NoSwitchover
	m.owner.PhaseChanged()
}

func (m *Machine) enter(phase forwarding.Phase) {
	m.phase = phase
	m.startTimer()
	m.owner.PhaseChanged()
}

func (m *Machine) startTimer() {
	lasts := m.window
	switch {
	case m.waiting(), m.phase == forwarding.Draining && m.watcher == nil: // which then does the waiting too
		lasts = m.owner.Timeout()
	case m.phase == forwarding.Live, m.phase == forwarding.Queued && m.live:
		lasts = recheckPeriod
	}
	m.owner.Clock().Start(&m.timer, lasts, m.expire)
}

func (m *Machine) expire() {
	switch m.phase {
	case forwarding.Queued:
		m.seekRoom()
	case forwarding.Recording:
		m.joinSecondPath()
	case forwarding.Waiting, forwarding.Stalled:
		m.timeOut()
	case forwarding.Draining:
		m.endDraining()
	case forwarding.Filtering:
		m.endFiltering()
	case forwarding.Live:
		m.recheck()
	case forwarding.NoSwitchover: // it has no timer
	}
}

// endDraining keeps the old path for as long as the merge counts on it. If that is because the
// channels have outgrown their room, they start again.
func (m *Machine) endDraining() {
	switch load := m.owner.Load(); {
	case load.Unsettled == 0:
		m.CutOver()
	case m.claimRoom(load):
		m.owner.Clock().Start(&m.timer, load.Unsettled, m.expire)
	default:
		m.Cancel()
	}
}

func (m *Machine) endFiltering() {
	switch unsettled := m.owner.Load().Unsettled; {
	case unsettled > 0:
		m.owner.Clock().Start(&m.timer, unsettled, m.expire)
	case m.evicted:
		m.evicted = false
		m.enter(forwarding.Queued)
	default:
		m.End()
	}
}

func (m *Machine) recheck() {
	switch load := m.owner.Load(); {
	case !m.claimRoom(load):
		m.evicted = true
		m.Cancel()
	case load.Disjoint != m.disjoint:
		m.disjoint = load.Disjoint
		m.enter(forwarding.Live)
	default:
		m.startTimer()
	}
}

func (m *Machine) joinSecondPath() {
	switch {
	case m.live:
		m.enter(forwarding.Live)
	case m.watcher == nil:
		m.enter(forwarding.Draining)
	default:
		m.wait(forwarding.Waiting)
	}
}

func (m *Machine) wait(phase forwarding.Phase) {
	m.packets = m.watcher.Packets()
	m.enter(phase)
}

func (m *Machine) timeOut() {
	idle := m.watcher.Packets() == m.packets
	switch m.watcher.Overdue(idle) {
	case KeepWaiting:
		m.wait(forwarding.Waiting)
	case Stall:
		m.wait(forwarding.Stalled)
	case CutOver:
		m.CutOver()
	}
}
