package router

import (
	"cmp"
	"log/slog"
	"net/netip"

	"golang.org/x/net/ipv6"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/internal/shared/share"
	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mrd"
)

// inputs are the queues of what the loop receives.
type inputs struct {
	reports, pim *share.Queue[socket.Packet]
	unicast      *share.Queue[unicastPacket]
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
		unicast: share.NewQueue[unicastPacket](backlog),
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

// A unicastPacket has come by the socket of an instance.
type unicastPacket struct {
	socket.Datagram

	by device
}

func (in inputs) addUnicast(p unicastPacket) bool {
	return in.unicast.Push(p.by.index, p.Src, len(p.Payload), p)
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
		l.ownerOf(p.Ifindex).deliver(l.now(), name, p.Data)
	}
}

func (l *loop) receiveReport(p socket.Packet) {
	if name, attached := l.ports.names[p.Ifindex]; attached {
		in := l.ownerOf(p.Ifindex)
		in.deliver(l.now(), name, p.Data)
		l.shareWithPortal(in, name, p.Data)
	}
}

func (in *instance) deliver(now engine.Instant, name string, packet []byte) {
	d, err := inet.Parse(packet)
	switch {
	case err != nil:
		warn(in.log, "bad IP header", logging.On(name), logging.Because(err))
	case d.Protocol == inet.PIM || wire.Carries(d) || mrd.Carries(d) || autorpwire.Carries(d):
		in.planes[d.Family()].Receive(now, name, d)
	}
}

// receiveUnicast drops what the default instance's socket has overheard of a VRF.
func (l *loop) receiveUnicast(p unicastPacket) {
	in := l.ownerOf(p.Ifindex)
	if in != nil && in.vrf == p.by.vrf {
		in.planes[p.Family()].ReceiveUnicast(l.now(), p.Datagram.Datagram)
	}
}

func (l *loop) receiveSignal(s forward.Signal) {
	if in := l.instances.named(s.VRF); in != nil {
		in.receiveSignal(l.now(), s)
	}
}

func (in *instance) receiveSignal(now engine.Instant, s forward.Signal) {
	switch s.Kind {
	case forward.LocalReport:
		in.deliver(now, s.Interface, s.Packet)
	case forward.Loop:
		in.plane(s.Channel.Group).Loop(now, s.Channel)
	case forward.HeldReport:
		if d, err := inet.Parse(s.Packet); err == nil {
			in.planes[d.Family()].HoldBack(now, s.Interface, d)
		}
	default:
		if event, isStandby := s.StandbyEvent(); isStandby {
			in.plane(s.Channel.Group).Standby(now, s.Interface, s.Channel, event)
		} else {
			in.receiveData(now, s)
		}
	}
}

func (in *instance) receiveData(now engine.Instant, s forward.Signal) {
	if in.log.Debugging(logging.Dataplane) {
		in.log.Write(logging.Dataplane, slog.LevelDebug, "a data packet", logging.On(s.Interface), slog.String("channel", s.Channel.String()))
	}
	plane := in.plane(s.Channel.Group)
	plane.Data(now, s.Interface, s.Channel)
	if s.Kind == forward.NewFlow { // it is forwarded once its route is installed
		in.replays = append(in.replays, s)
	}
	for _, p := range s.Packets() {
		if p.TTL > 1 {
			plane.Encapsulate(now, s.Interface, p.Forward(p.Len())[0])
		}
	}
}

// listen is [Router.Listen].
func (l *loop) listen(socket host.Socket, name string, group netip.Addr, records engine.Records) (hosted bool) {
	in := cmp.Or(l.sockets[socket], l.instances.byName[l.vrfOf[name]])
	l.sockets[socket] = in
	if records.Empty() {
		delete(l.sockets, socket)
	}
	hosted = in.plane(group).Listen(l.now(), socket, name, group, records)
	l.instances.named(in.vrf)
	return hosted
}
