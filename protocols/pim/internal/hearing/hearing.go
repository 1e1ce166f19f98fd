// Package hearing notices a link that has carrier and brings nothing.
//
// Streams that stop prove nothing, since their sources may have paused. So the machine then
// probes: it asks the link's other routers for a Hello. With no answer either, the router
// is deaf there, and others had better forward the link's sources.
//
//	Unwatched -> Quiet <-> Flowing -> Probing -> Deaf
//
// Data leads from any state to Flowing, and a neighbour's message from the last two to Quiet.
package hearing

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// State is what a router hears on a link.
type State uint8

// The states.
const (
	Unwatched State = iota
	Quiet
	Flowing
	Probing
	Deaf
)

const (
	// samplePeriod is how often the link's count of packets is read.
	samplePeriod = 100 * time.Millisecond
	// probeTime is how long the neighbours have to answer.
	probeTime = 150 * time.Millisecond
	// probePeriod keeps a slow stream from causing a probe in each of its gaps.
	probePeriod = time.Second
)

// A Link owns a [Machine].
type Link interface {
	Clock() *timing.Clock
	// Heard returns a number that changes with each multicast packet from the link.
	Heard() uint64
	// CanProbe reports whether some neighbour would answer a probe.
	CanProbe() bool
	// HearingChanged follows each transition.
	HearingChanged(previous State)
}

// A Machine in its zero value is Unwatched.
type Machine struct {
	state     State
	timer     timer.Timer
	heard     uint64 // at the last sample
	nextProbe engine.Instant
}

// State returns the machine's state.
func (m *Machine) State() State { return m.state }

// Watch starts or stops the machine.
func (m *Machine) Watch(l Link, watched bool) {
	switch {
	case !watched:
		l.Clock().Stop(&m.timer)
		m.enter(l, Unwatched)
	case m.state == Unwatched:
		m.heard = l.Heard()
		m.sampleAfter(l, Quiet, samplePeriod)
	}
}

// Deserted handles the loss of the link's last neighbour, which may be our own deafness too.
func (m *Machine) Deserted(l Link) {
	if m.state == Quiet || m.state == Flowing {
		m.heard = l.Heard()
		m.sampleAfter(l, Probing, probeTime)
	}
}

// ReceiveMessage handles any PIM message from the link.
func (m *Machine) ReceiveMessage(l Link) {
	if m.state == Probing || m.state == Deaf {
		m.sampleAfter(l, Quiet, samplePeriod)
	}
}

func (m *Machine) sample(l Link) {
	previous := m.heard
	m.heard = l.Heard()
	now := l.Clock().Now()
	switch {
	case m.heard != previous:
		m.sampleAfter(l, Flowing, samplePeriod)
	case m.state == Probing:
		m.sampleAfter(l, Deaf, samplePeriod)
	case m.state == Flowing && !l.CanProbe():
		m.sampleAfter(l, Quiet, samplePeriod)
	case m.state == Flowing && now >= m.nextProbe:
		m.nextProbe = now.Add(probePeriod)
		m.sampleAfter(l, Probing, probeTime)
	default:
		m.sampleAfter(l, m.state, samplePeriod)
	}
}

func (m *Machine) sampleAfter(l Link, state State, wait time.Duration) {
	l.Clock().Start(&m.timer, wait, func() { m.sample(l) })
	m.enter(l, state)
}

func (m *Machine) enter(l Link, state State) {
	previous := m.state
	m.state = state
	if state != previous {
		l.HearingChanged(previous)
	}
}
