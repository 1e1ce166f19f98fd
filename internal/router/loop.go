package router

import (
	"context"
	"log/slog"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/install"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// These bound the waiting packets of a kind that share a flush, and so their Joins
// a message. Timers then stay on time in a storm, and the buffers in the CPU's cache.
const batch, batchOctets = 32, 8 << 10

type inputs struct {
	reports, pim chan socket.Packet
	unicast      chan inet.Datagram
	signals      chan forward.Signal
}

func (r *Router) loop(ctx context.Context, in inputs) error {
	if err := r.refreshLinks(); err != nil {
		return err
	}
	timer := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			return r.stop(context.Cause(ctx))
		case <-r.renewal.C:
			r.tick()
		case request := <-r.requests:
			request()
		case <-r.monitor.Ready():
			r.followKernel()
		case p := <-in.pim:
			r.receive(p)
		case p := <-in.reports:
			r.receiveReport(p)
		case report := <-r.aggregates.Shared():
			r.receiveShared(report)
		case portal := <-r.aggregates.Newcomers():
			r.brief(portal)
		case d := <-in.unicast:
			r.receiveUnicast(d)
		case s := <-in.signals:
			r.signal(s)
		case <-timer.C:
		}
		drainPackets(in.pim, r.receive)
		drainPackets(in.reports, r.receiveReport)
		drain(r.aggregates.Shared(), r.receiveShared)
		drain(in.unicast, r.receiveUnicast)
		drain(in.signals, r.signal)

		for _, plane := range r.planes {
			plane.Advance(r.now())
		}
		r.flush()
		timer.Reset(min(r.planes[inet.IPv4].Deadline(), r.planes[inet.IPv6].Deadline()).Sub(r.now()))
	}
}

func drain[T any](queue <-chan T, handle func(T)) {
	for range min(len(queue), batch) {
		handle(<-queue)
	}
}

func drainPackets(queue <-chan socket.Packet, handle func(socket.Packet)) {
	for left, room := min(len(queue), batch), batchOctets; left > 0 && room > 0; left-- {
		p := <-queue
		room -= len(p.Data)
		handle(p)
	}
}

func (r *Router) receive(p socket.Packet) {
	if name, ours := r.names[p.Ifindex]; ours {
		r.deliver(name, p.Data)
	}
}

func (r *Router) receiveReport(p socket.Packet) {
	r.receive(p)
	r.share(r.names[p.Ifindex], p.Data)
}

func (r *Router) deliver(name string, packet []byte) {
	d, err := inet.Parse(packet)
	switch {
	case err != nil:
		r.warn("bad IP header", logging.On(name), logging.Because(err))
	case d.Protocol == inet.PIM || wire.Carries(d):
		r.planes[d.Family()].Receive(r.now(), name, d)
	}
}

func (r *Router) receiveUnicast(d inet.Datagram) { r.planes[d.Family()].ReceiveUnicast(r.now(), d) }

func (r *Router) signal(s forward.Signal) {
	if s.Kind == forward.LocalReport {
		r.deliver(s.Interface, s.Packet)
		return
	}
	if s.Kind == forward.HeldReport {
		if d, err := inet.Parse(s.Packet); err == nil {
			r.planes[d.Family()].HoldBack(r.now(), s.Interface, d)
		}
		return
	}
	if r.log.Debugging(logging.Dataplane) {
		r.log.Write(logging.Dataplane, slog.LevelDebug, "a data packet", logging.On(s.Interface), slog.String("channel", s.Channel.String()))
	}
	plane := r.planes[inet.FamilyOf(s.Channel.Group)]
	plane.Data(r.now(), s.Interface, s.Channel)
	if s.Kind == forward.NewFlow {
		r.replays = append(r.replays, s)
	}
	for _, p := range s.Packets() {
		if p.TTL > 1 {
			plane.Encapsulate(r.now(), s.Interface, p.Forward(p.Len())[0])
		}
	}
}

// flush installs routes before it sends Joins, so that no stream comes too early. In
// between it writes its notes, so that no neighbour knows more than the next daemon will.
func (r *Router) flush() {
	report := Report{Links: r.changed}
	for f, plane := range r.planes {
		out := plane.Flush(r.now())
		if err := install.Output(r.forwarder, inet.Family(f), &out); err != nil {
			r.warn("cannot update the dataplane", logging.Because(err))
		}
		r.recorders[f].Write(&out)
		for _, m := range out.Decapsulated {
			r.replays = append(r.replays, forward.Signal{Kind: forward.NewFlow, Interface: engine.RegisterTunnel, Channel: m.Channel(), Packet: m.Packet})
		}
		report.Families[f] = out
	}
	if r.configured && r.stage == watching {
		r.takeOver()
	}
	for _, s := range r.replays {
		r.forwarder.Replay(s)
	}
	if r.configured {
		r.noteFailure(r.journal.Flush())
	}
	for _, out := range report.Families {
		r.sendAll(out.Packets)
	}
	r.changed, r.replays = nil, nil
	for f := range inet.Families {
		r.pimGate.follow(f, report.Families[f].Routing)
		r.logEvents(f, &report.Families[f])
	}
	r.publish(report)
}

func (r *Router) sendAll(packets []engine.Packet) {
	for _, p := range packets {
		r.send(p)
	}
}

func (r *Router) send(p engine.Packet) {
	var err error
	if p.Interface == "" {
		err = r.unicast.Send(p.Datagram)
	} else if index, attached := r.ports[p.Interface]; attached {
		err = r.forwarder.Send(index, p.Dst, p.Marshal())
	}
	if err != nil {
		r.warn("cannot send", logging.On(p.Interface), logging.Because(err))
	}
}
