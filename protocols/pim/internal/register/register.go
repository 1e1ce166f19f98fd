// Package register is the machine by which a source's DR sends its packets to the RP
// until the RP has joined the source (RFC 7761 §4.4.1, Figure 1).
package register

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// The timers of §4.11.
const (
	SuppressionTime = 60 * time.Second
	ProbeTime       = 5 * time.Second
)

// State is the per-(S,G) Register state.
type State uint8

// The states. Packets are encapsulated only in Join.
const (
	NoInfo State = iota
	Join
	JoinPending
	Prune
)

// A Source owns a [Machine].
type Source interface {
	Clock() *timing.Clock
	SendNullRegister()
	// RegisterChanged follows each transition.
	RegisterChanged()
}

// A Machine in its zero value is in NoInfo.
type Machine struct {
	state     State
	rp        netip.Addr
	stopTimer timer.Timer
}

// State returns the machine's state.
func (m *Machine) State() State { return m.state }

// RP returns the far end of the register tunnel. It is invalid in NoInfo.
func (m *Machine) RP() netip.Addr { return m.rp }

// Update follows CouldRegister(S,G) and RP(G). The RP is invalid if we could not register.
func (m *Machine) Update(s Source, rp netip.Addr) {
	if rp == m.rp {
		return
	}
	m.rp = rp
	s.Clock().Stop(&m.stopTimer)
	if rp.IsValid() {
		m.enter(s, Join)
	} else {
		m.enter(s, NoInfo)
	}
}

// ReceiveStop handles a Register-Stop.
func (m *Machine) ReceiveStop(s Source) {
	if m.state == Join || m.state == JoinPending {
		m.suppress(s, SuppressionTime/2+s.Clock().Random(SuppressionTime)-ProbeTime)
	}
}

// RestorePrune takes up a suppression from before a restart. It probes soon, since the
// time that was left is unknown.
func (m *Machine) RestorePrune(s Source, rp netip.Addr) {
	m.rp = rp
	m.suppress(s, s.Clock().Random(ProbeTime))
}

func (m *Machine) suppress(s Source, d time.Duration) {
	m.enter(s, Prune)
	s.Clock().Start(&m.stopTimer, d, func() { m.probe(s) })
}

func (m *Machine) probe(s Source) {
	m.enter(s, JoinPending)
	s.SendNullRegister()
	s.Clock().Start(&m.stopTimer, ProbeTime, func() { m.enter(s, Join) })
}

func (m *Machine) enter(s Source, state State) {
	m.state = state
	s.RegisterChanged()
}

// Stop enters NoInfo without telling the owner, which is going away.
func (m *Machine) Stop(s Source) {
	s.Clock().Stop(&m.stopTimer)
	*m = Machine{}
}
