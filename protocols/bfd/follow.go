package bfd

import (
	"time"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Role says who on this machine runs a session.
//
//	Listening -> Speaking               nobody else has spoken for ListenTime
//	Listening, Speaking -> Following    another program sends to the peer
//	Following -> Speaking               it has stopped
type Role uint8

const (
	// Listening sends nothing, since a first packet would take down a session that is up.
	Listening Role = iota
	// Speaking runs the session.
	Speaking
	// Following sends nothing, and takes the state from the packets of another program, the leader.
	Following
)

func (s *session) listen() {
	s.role = Listening
	s.state = wire.Down
	s.remote = noRemote()
	s.negotiate()
	s.clock.Start(&s.roleTimer, ListenTime, s.speak)
	s.markChanged()
}

// keepListening handles a packet that shows the peer to have a session with somebody here.
func (s *session) keepListening(p wire.Packet) {
	s.clock.Start(&s.roleTimer, max(ListenTime, peersPatience(p, p)), s.speak)
}

// peersPatience is how long the peer waits for a packet.
func peersPatience(ours, peers wire.Packet) time.Duration {
	return time.Duration(ours.DetectMult) * max(ours.DesiredMinTx, peers.RequiredMinRx)
}

func (s *session) speak() {
	s.clock.Stop(&s.roleTimer)
	s.role = Speaking
	s.startOver()
	s.negotiate()
	s.transmit()
}

// startOver forgets a session that changes hands. A failure stands until the peer is back.
func (s *session) startOver() {
	s.state = wire.Down
	s.remote = noRemote()
	s.polling = false
	s.clock.Stop(&s.detection)
	s.clock.Stop(&s.oneWayTimer)
	switch s.liveness {
	case engine.Alive:
		s.setLiveness(engine.Unmonitored)
	case engine.OneWay:
		s.setLiveness(engine.Dead)
	case engine.Unmonitored, engine.Dead:
	}
	s.markChanged()
}

// follow leaves the session to a leader. AdminDown tells the peer that this is no failure.
func (s *session) follow() {
	if s.role == Speaking && s.state == wire.Up {
		s.setState(wire.AdminDown, wire.AdministrativelyDown)
	}
	s.role = Following
	s.startOver()
	s.schedule()
}

// overhear takes the leader's word for the state. It alone can check the peer's
// authentication, and it alone sees its Echo packets fail.
func (s *session) overhear(p wire.Packet) {
	if s.use == closing {
		s.end()
		return
	}
	if s.role != Following {
		s.follow()
	}
	s.countSent()
	p.Flags &^= wire.Poll | wire.Final
	if p != s.leader {
		s.leader = p
		s.markChanged()
	}
	s.inForce = Timers{DesiredMinTx: p.DesiredMinTx, RequiredMinRx: p.RequiredMinRx, DetectMult: p.DetectMult}
	s.clock.Start(&s.roleTimer, max(ListenTime, peersPatience(p, s.remote)), s.speak)
	if p.Flags.Has(wire.Demand) || s.remote.Flags.Has(wire.Demand) { // silence then means nothing
		s.clock.Stop(&s.roleTimer)
		s.clock.Stop(&s.detection)
	}

	switch {
	case p.State == wire.Up && s.remote.MyDiscriminator != p.YourDiscriminator:
		return // we have not heard the peer yet, or have timed it out just before the leader
	case p.State == wire.AdminDown, s.remote.State == wire.AdminDown:
		s.setLiveness(engine.Unmonitored)
	case p.State == wire.Up, s.state != wire.Up:
	case p.Diagnostic == wire.NoDiagnostic: // the leader has started afresh
		s.setLiveness(engine.Unmonitored)
	case p.Diagnostic == wire.NeighborSignaledDown:
		s.fail(engine.OneWay)
	default:
		s.fail(engine.Dead)
	}
	s.setState(p.State, p.Diagnostic)
}

// receiveForLeader times the peer's packets too, since the leader need not say at once that they have stopped.
func (s *session) receiveForLeader(p wire.Packet) {
	if p.YourDiscriminator != 0 && p.YourDiscriminator != s.leader.MyDiscriminator {
		return
	}
	s.accept(p)
	if !s.leader.Flags.Has(wire.Demand) {
		s.startDetection()
	}
}
