package router

import (
	"log/slog"
	"net/netip"

	"golang.org/x/net/ipv6"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/internal/shared/share"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mrd"
)

// inputs are the queues of what the loop receives.
type inputs struct {
	reports, pim *share.Queue[socket.Packet]
	unicast      *share.Queue[inet.Datagram]
	signals      chan forward.Signal
	shared       <-chan aggregate.Report // from the other systems of a portal
	newcomers    <-chan string           // portals that a system has joined
}

// backlog is the octets that a queue of packets holds: the reports or Joins for a million channels.
const backlog = 48 << 20

func newInputs() inputs {
	const depth = 1024
	return inputs{
		reports: share.NewQueue[socket.Packet](backlog),
		pim:     share.NewQueue[socket.Packet](backlog),
		unicast: share.NewQueue[inet.Datagram](backlog),
		signals: make(chan forward.Signal, depth),
	}
}

func (in inputs) addReport(p socket.Packet) bool {
	return in.reports.Push(p.Ifindex, p.From, len(p.Data), p)
}

// addPIM keeps a link's order, since one router's Join may answer another's Prune.
func (in inputs) addPIM(p socket.Packet) bool {
	return in.pim.Push(p.Ifindex, netip.Addr{}, len(p.Data), p)
}

func (in inputs) addUnicast(d inet.Datagram) bool {
	return in.unicast.Push(0, d.Src, len(d.Payload), d)
}

// A turn takes a batch of waiting packets from each queue, so that their Joins share a message.
// One packet may name 100 channels, so a batch also ends once its packets could hold batchAddresses addresses.
const (
	batchPackets   = 32
	batchAddresses = 256
)

func (l *loop) receiveWaiting(in inputs) {
	room := func(p socket.Packet) int { return roomForAddresses(p.Data) }
	drain(in.pim.Pop, room, l.receive)
	drain(in.reports.Pop, room, l.receiveReport)
	drain(poll(in.shared), func(r aggregate.Report) int { return roomForAddresses(r.Packet) }, l.receiveShared)
	drain(in.unicast.Pop, oneChannel, l.receiveUnicast)
	drain(poll(in.signals), oneChannel, l.receiveSignal)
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
func drain[T any](pop func() (T, bool), addressesIn func(T) int, handle func(T)) {
	addresses := 0
	for range batchPackets {
		item, waiting := pop()
		if !waiting {
			return
		}
		handle(item)
		addresses += addressesIn(item)
		if addresses >= batchAddresses {
			return
		}
	}
}

// poll lets [drain] take from a channel.
func poll[T any](queue <-chan T) func() (T, bool) {
	return func() (item T, waiting bool) {
		select {
		case item, waiting = <-queue:
		default:
		}
		return item, waiting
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
	case d.Protocol == inet.PIM || wire.Carries(d) || mrd.Carries(d):
		l.planes[d.Family()].Receive(l.now(), name, d)
	}
}

func (l *loop) receiveUnicast(d inet.Datagram) { l.planes[d.Family()].ReceiveUnicast(l.now(), d) }

func (l *loop) receiveSignal(s forward.Signal) {
	switch s.Kind {
	case forward.LocalReport:
		l.deliver(s.Interface, s.Packet)
	case forward.Loop:
		l.planes[inet.FamilyOf(s.Channel.Group)].Loop(l.now(), s.Channel)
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
