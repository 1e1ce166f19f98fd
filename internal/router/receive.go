package router

import (
	"log/slog"

	"golang.org/x/net/ipv6"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// inputs are the queues of what the loop receives.
type inputs struct {
	reports, pim chan socket.Packet
	unicast      chan inet.Datagram
	signals      chan forward.Signal
	shared       <-chan aggregate.Report // from the other systems of a portal
	newcomers    <-chan string           // portals that a system has joined
}

func newInputs() inputs {
	const depth = 1024
	return inputs{
		reports: make(chan socket.Packet, depth),
		pim:     make(chan socket.Packet, depth),
		unicast: make(chan inet.Datagram, depth),
		signals: make(chan forward.Signal, depth),
	}
}

// A turn takes a batch of waiting packets from each queue, so that their Joins share a message.
// One packet may name 100 channels, so a batch also ends once its packets could hold batchAddresses addresses.
const (
	batchPackets   = 32
	batchAddresses = 256
)

func (l *loop) receiveWaiting(in inputs) {
	room := func(p socket.Packet) int { return roomForAddresses(p.Data) }
	drain(in.pim, room, l.receive)
	drain(in.reports, room, l.receiveReport)
	drain(in.shared, func(r aggregate.Report) int { return roomForAddresses(r.Packet) }, l.receiveShared)
	drain(in.unicast, oneChannel, l.receiveUnicast)
	drain(in.signals, oneChannel, l.receiveSignal)
}

// roomForAddresses returns how many addresses of its own family a packet could hold.
func roomForAddresses(packet []byte) int {
	family := inet.IPv4
	if len(packet) > 0 && packet[0]>>4 == ipv6.Version {
		family = inet.IPv6
	}
	return len(packet) / family.AddrLen()
}

// oneChannel counts no addresses for a packet that concerns a single channel. Only batchPackets limits those.
func oneChannel[T any](T) int { return 0 }

// drain handles one batch of a queue, without waiting.
func drain[T any](queue <-chan T, addressesIn func(T) int, handle func(T)) {
	addresses := 0
	for range min(len(queue), batchPackets) {
		item := <-queue
		handle(item)
		addresses += addressesIn(item)
		if addresses >= batchAddresses {
			return
		}
	}
}

func (l *loop) receive(p socket.Packet) {
	if name, attached := l.ports.names[p.Ifindex]; attached {
		l.deliver(name, p.Data)
	}
}

func (l *loop) receiveReport(p socket.Packet) {
	l.receive(p)
	l.shareWithPortal(l.ports.names[p.Ifindex], p.Data)
}

func (l *loop) deliver(name string, packet []byte) {
	d, err := inet.Parse(packet)
	switch {
	case err != nil:
		warn(l.log, "bad IP header", logging.On(name), logging.Because(err))
	case d.Protocol == inet.PIM || wire.Carries(d):
		l.planes[d.Family()].Receive(l.now(), name, d)
	}
}

func (l *loop) receiveUnicast(d inet.Datagram) { l.planes[d.Family()].ReceiveUnicast(l.now(), d) }

func (l *loop) receiveSignal(s forward.Signal) {
	switch s.Kind {
	case forward.LocalReport:
		l.deliver(s.Interface, s.Packet)
	case forward.HeldReport:
		if d, err := inet.Parse(s.Packet); err == nil {
			l.planes[d.Family()].HoldBack(l.now(), s.Interface, d)
		}
	default:
		if event, isStandby := s.StandbyEvent(); isStandby {
			l.planes[inet.FamilyOf(s.Channel.Group)].Standby(l.now(), s.Interface, s.Channel, event)
		} else {
			l.receiveData(s)
		}
	}
}

func (l *loop) receiveData(s forward.Signal) {
	if l.log.Debugging(logging.Dataplane) {
		l.log.Write(logging.Dataplane, slog.LevelDebug, "a data packet", logging.On(s.Interface), slog.String("channel", s.Channel.String()))
	}
	plane := l.planes[inet.FamilyOf(s.Channel.Group)]
	plane.Data(l.now(), s.Interface, s.Channel)
	if s.Kind == forward.NewFlow { // it is forwarded once its route is installed
		l.replays = append(l.replays, s)
	}
	for _, p := range s.Packets() {
		if p.TTL > 1 {
			plane.Encapsulate(l.now(), s.Interface, p.Forward(p.Len())[0])
		}
	}
}
