package bfd

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Sending Control packets (RFC 5880 §6.8.7).

func (s *session) txInterval() time.Duration {
	return max(s.inForce.DesiredMinTx, s.remote.RequiredMinRx)
}

// periodic reports whether packets are to be sent unasked.
func (s *session) periodic() bool {
	onDemand := s.remote.Flags.Has(wire.Demand) && s.state == wire.Up && s.remote.State == wire.Up
	return s.role == Speaking && s.remote.RequiredMinRx != 0 && (s.polling || !onDemand)
}

// schedule sets the transmission timer, unless it is already due within the interval.
func (s *session) schedule() {
	if !s.periodic() {
		s.clock.Stop(&s.transmission)
		return
	}
	interval := s.txInterval()
	if s.transmission.Running() && s.transmission.At() <= s.sentAt.Add(interval) {
		return
	}
	earliest, latest := interval*75/100, interval
	if s.advertised.DetectMult == 1 {
		latest = interval * 90 / 100
	}
	jittered := earliest + time.Duration(s.random.Int64N(int64(latest-earliest)+1))
	due := max(s.sentAt.Add(jittered), s.clock.Now())
	s.clock.StartAt(&s.transmission, due, func() {
		if s.clock.Now().Sub(due) > interval/2 {
			s.excuseStall()
		}
		s.transmit()
	})
}

// transmit sends a packet, and starts the interval again.
func (s *session) transmit() {
	var flags wire.Flags
	if s.polling {
		flags = wire.Poll
	}
	s.send(flags)
	s.sentAt = s.clock.Now()
	s.clock.Stop(&s.transmission)
	s.schedule()
}

func (s *session) send(flags wire.Flags) {
	p := s.packet()
	p.Flags |= flags
	from := netip.AddrPortFrom(s.local, s.sourcePort())
	s.packets = append(s.packets, engine.Packet{Interface: s.key.Interface, Datagram: p.Datagram(from, s.key.Peer)})
	s.countSent()
}

// packet claims independence of the control plane, since the session lasts for as long
// as the machine forwards.
func (s *session) packet() wire.Packet {
	return wire.Packet{
		Diagnostic:        s.diagnostic,
		State:             s.state,
		Flags:             wire.ControlPlaneIndependent,
		DetectMult:        s.advertised.DetectMult,
		MyDiscriminator:   s.discriminator,
		YourDiscriminator: s.remote.MyDiscriminator,
		DesiredMinTx:      s.advertised.DesiredMinTx,
		RequiredMinRx:     s.advertised.RequiredMinRx,
	}
}

// sourcePort stays the same for the life of the session (RFC 5881 §4).
func (s *session) sourcePort() uint16 { return uint16(s.discriminator) | wire.MinSourcePort }
