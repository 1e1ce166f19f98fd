package router

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// MtraceState is what an instance's Mtrace2 responders have done.
type MtraceState struct {
	Families     [inet.Families]mtrace.Counters
	SendFailures uint64
	// LastRefused is the latest sender that was not allowed. It is invalid if there has been none.
	LastRefused netip.Addr
}

// tracing is an instance's part of Mtrace2. Its tracers are made for the first datagram.
type tracing struct {
	tracers [inet.Families]*control.Tracer
	state   MtraceState
}

// mtraceScreening is how many datagrams a second an interface may bring to the loop, which then
// filters them and applies the rate limit of the settings.
const mtraceScreening = 2000

// An mtraceDriver keeps the port open in each instance that answers, and carries its datagrams to the loop and back.
type mtraceDriver struct {
	socketSet[*socket.Mtrace]

	loop    *loop
	gauges  forward.Gauges
	policer *policer
}

func newMtraceDriver(l *loop, gauges forward.Gauges) *mtraceDriver {
	m := &mtraceDriver{loop: l, gauges: gauges, policer: newPolicer(l.log, logging.Management, l.neighbors)}
	m.policer.setRate(mtraceScreening)
	m.open = func(d device) (*socket.Mtrace, error) { return socket.NewMtrace(wire.Port, d.index) }
	m.read = func(ctx context.Context, by device, s *socket.Mtrace) {
		err := s.Run(ctx, m.policer.admit, func(d socket.MtraceDatagram) {
			_ = l.do(func() { m.answer(by, s, d) }) // it fails only when the router stops
		})
		if err != nil {
			warn(l.log.InVRF(by.vrf), "cannot receive Mtrace2", logging.Because(err))
		}
	}
	return m
}

// followConfig opens the port on the devices of the instances that answer, and closes it on others.
func (m *mtraceDriver) followConfig(config Config, devices []device) error {
	return m.follow(slices.DeleteFunc(slices.Clone(devices), func(d device) bool {
		instance, _ := config.Of(d.vrf)
		return !instance.Families[inet.IPv4].Mtrace.Enabled
	}))
}

// answer runs in the loop. It drops what the default instance's socket has overheard of a VRF.
func (m *mtraceDriver) answer(by device, s *socket.Mtrace, d socket.MtraceDatagram) {
	in := m.loop.ownerOf(d.Ifindex)
	if in == nil || in.vrf != by.vrf || m.loop.phase != serving {
		return
	}
	f, state := inet.FamilyOf(d.From), &in.tracing.state
	tracer := m.tracerOf(in, f)
	arrival := mtrace.Arrival{Interface: in.linkName(d.Ifindex), From: d.From, To: d.To, TTL: d.TTL, Payload: d.Payload, Time: time.Now()}
	packets, err := tracer.Receive(m.loop.now(), arrival)
	if drop, dropped := errors.AsType[mtrace.Drop](err); dropped {
		in.noteMtraceDrop(arrival, drop)
	}
	for _, p := range packets {
		if err := s.Send(in.links[p.Interface].Index, p.From, p.To, p.Payload); err != nil {
			state.SendFailures++
			in.log.Write(logging.Management, slog.LevelWarn, "cannot send Mtrace2", address("to", p.To.Addr()), logging.Because(err))
		}
	}
	state.Families[f] = tracer.Counters()
	m.loop.publish(Report{VRF: in.vrf, Mtrace: new(*state)})
}

func (m *mtraceDriver) tracerOf(in *instance, f inet.Family) *control.Tracer {
	if in.tracing.tracers[f] != nil {
		return in.tracing.tracers[f]
	}
	in.tracing.tracers[f] = control.NewTracer(in.planes[f], func(name string) mtrace.Interface {
		link := in.links[name]
		i := mtrace.Interface{Link: link.For(f, netip.Addr{}), Index: uint32(link.Index), Received: wire.NoCount, Sent: wire.NoCount}
		if counters, counted := m.gauges.LinkCounters(link.Index); counted {
			i.Received = counters.In
			i.Sent = counters.Out
		}
		return i
	})
	return in.tracing.tracers[f]
}

// linkName finds any of an instance's interfaces, since a distant client's Query need not come by a port.
func (in *instance) linkName(index int) string {
	if name, isPort := in.ports.names[index]; isPort {
		return name
	}
	for name, link := range in.links {
		if link.Index == index {
			return name
		}
	}
	return ""
}

func (in *instance) noteMtraceDrop(a mtrace.Arrival, drop mtrace.Drop) {
	switch drop {
	case mtrace.DropNotForwarder, mtrace.DropDuplicate: // nobody is at fault
		return
	case mtrace.DropClient, mtrace.DropPeer, mtrace.DropForged:
		in.tracing.state.LastRefused = a.From
	default:
	}
	in.log.Write(logging.Management, slog.LevelWarn, "an Mtrace2 message is dropped: "+drop.Error(), logging.On(a.Interface), address("from", a.From))
}
