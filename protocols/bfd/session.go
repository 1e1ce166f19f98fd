package bfd

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A session holds the state variables of RFC 5880 §6.8.1, and runs the machine of §6.2.
type session struct {
	*shared

	key           Key
	local         netip.Addr
	timers        Timers // as configured
	discriminator uint32
	remove        func() // from the engine

	role      Role
	roleTimer timer.Timer
	leader    wire.Packet // the last that the other program sent, while following

	state      wire.State
	diagnostic wire.Diagnostic
	remote     wire.Packet // the last that was accepted
	detection  timer.Timer
	reprieved  bool // see excuseStall

	advertised Timers
	inForce    Timers // they differ from those only during a Poll Sequence
	polling    bool

	transmission timer.Timer
	sentAt       engine.Instant

	liveness    engine.Liveness
	oneWayTimer timer.Timer

	use      use
	useTimer timer.Timer
	alone    bool // the client has no peers on the link

	counters     Counters
	counterTimer timer.Timer
}

// noRemote is what is assumed of a peer that has not been heard.
func noRemote() wire.Packet { return wire.Packet{State: wire.Down, RequiredMinRx: time.Microsecond} }

func (s *session) markChanged() { s.changed[s.key] = true }

func (s *session) configure(local netip.Addr, timers Timers) {
	if local != s.local || timers != s.timers {
		s.local = local
		s.timers = timers
		s.negotiate()
		s.markChanged()
	}
}

func (s *session) receive(p wire.Packet) {
	if s.role == Listening && p.YourDiscriminator == 0 { // so no program here has a session up
		s.speak()
	}
	switch s.role {
	case Listening:
		s.keepListening(p)
	case Following:
		s.receiveForLeader(p)
	case Speaking:
		s.receiveOwn(p)
	}
}

// receiveOwn is RFC 5880 §6.8.6.
func (s *session) receiveOwn(p wire.Packet) {
	forAnother := p.YourDiscriminator != 0 && p.YourDiscriminator != s.discriminator
	if forAnother || p.Flags.Has(wire.Authenticated) {
		s.countDiscard()
		return
	}
	replaced := p.YourDiscriminator == 0 && p.MyDiscriminator != s.remote.MyDiscriminator
	s.accept(p)
	if p.Flags.Has(wire.Final) {
		s.endPoll()
	}
	s.startDetection()
	s.schedule()
	if s.state == wire.AdminDown {
		return
	}

	switch {
	case p.State == wire.AdminDown:
		s.setState(wire.Down, wire.NeighborSignaledDown)
		s.setLiveness(engine.Unmonitored) // RFC 5882 §3.2
	case p.State == wire.Down && s.state == wire.Up && replaced:
		// Another program at the peer has taken the session up. The path has not failed.
		s.setState(wire.Down, wire.NeighborSignaledDown)
		s.setLiveness(engine.Unmonitored)
	case p.State == wire.Down && s.state == wire.Up:
		s.setState(wire.Down, wire.NeighborSignaledDown)
		s.fail(engine.OneWay)
	case p.State == wire.Down:
		s.setState(wire.Init, s.diagnostic)
	case p.State == wire.Init, s.state == wire.Init:
		s.setState(wire.Up, wire.NoDiagnostic)
	}
	if p.Flags.Has(wire.Poll) {
		s.send(wire.Final)
	}
}

// accept takes note of what the peer says.
func (s *session) accept(p wire.Packet) {
	p.Flags &^= wire.Poll | wire.Final
	if p != s.remote {
		s.remote = p
		s.markChanged()
	}
	s.countReceived()
}

func (s *session) setState(state wire.State, diagnostic wire.Diagnostic) {
	if state == s.state {
		return
	}
	if state == wire.Up {
		s.counters.Ups++
		s.setLiveness(engine.Alive)
	}
	s.state = state
	s.diagnostic = diagnostic
	s.markChanged()
	s.watchForOneWay()
	if s.role == Speaking {
		s.negotiate()
		s.transmit() // RFC 5880 §6.8.7: a change need not wait for the next interval
	}
}

// remoteInterval is how often the peer sends, before its jitter.
func (s *session) remoteInterval() time.Duration {
	return max(s.inForce.RequiredMinRx, s.remote.DesiredMinTx)
}

// detectionTime is that of RFC 5880 §6.8.4.
func (s *session) detectionTime() time.Duration {
	return time.Duration(s.remote.DetectMult) * s.remoteInterval()
}

func (s *session) startDetection() {
	s.reprieved = false
	s.clock.Start(&s.detection, s.detectionTime(), s.detectionExpired)
}

// excuseStall gives the peer one more interval after this engine was itself held up. If
// the whole machine stood still, the peer's packets have had no chance to come in yet.
func (s *session) excuseStall() {
	if s.detection.Running() && !s.reprieved && !s.clock.Longer(&s.detection, s.remoteInterval()) {
		s.reprieved = true
		s.clock.Start(&s.detection, s.remoteInterval(), s.detectionExpired)
	}
}

func (s *session) detectionExpired() {
	// A peer that had said it was going down has not failed by then falling silent.
	expected := s.remote.State == wire.Up || s.remote.State == wire.Init
	if s.liveness == engine.OneWay || s.state == wire.Up && expected {
		s.fail(engine.Dead)
	}
	s.remote = noRemote()
	s.markChanged()
	if s.state == wire.Init || s.state == wire.Up {
		s.setState(wire.Down, wire.DetectionTimeExpired)
	}
	if s.liveness == engine.Alive {
		s.setLiveness(engine.Unmonitored)
	}
	s.schedule()
}
