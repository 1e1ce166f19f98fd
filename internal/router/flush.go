package router

import (
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/install"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// flush ends a turn.
func (l *loop) flush() {
	l.instances.wakeDue(l.now())
	for _, in := range l.instances.waiting() {
		l.flushInstance(in)
		l.instances.served(in)
	}
}

// flushInstance installs routes before it sends Joins, so that no stream comes too early. In
// between it writes the journal, so that no neighbour knows more than the next daemon will.
func (l *loop) flushInstance(in *instance) {
	report := l.runSlice(l.now(), in)
	for _, s := range in.replays {
		l.forwarder.Replay(s)
	}
	in.replays = nil
	if in.vrf == "" { // once in a turn
		l.checkpoint.rewriteSlice(&l.instances)
	}
	l.checkpoint.flush()
	for f := range report.Families {
		l.send(in, report.Families[f].Packets)
	}
	l.announce(in, &report)
}

// runSlice runs the timers that are due and one slice of any large work. It installs
// the engines' output in the dataplane, and adds it to the checkpoint.
func (l *loop) runSlice(now engine.Instant, in *instance) Report {
	for _, moved := range in.paths.Refresh() {
		in.plane(moved.Addr).SetPath(now, moved.Addr, moved.Path)
	}
	report := Report{VRF: in.vrf, Links: l.takeLinkChanges()}
	for f := range inet.Families {
		in.planes[f].Advance(now)
		out := &report.Families[f]
		*out = in.planes[f].Flush(now)
		_ = install.Output(in.installer, f, out) // it reports a failure, and tries again
		in.recorders[f].Write(out)
		l.askForSessions(f, out.BFD)
		l.lend(f, out.Loans)
		for _, m := range out.Decapsulated {
			first := forward.Signal{Kind: forward.NewFlow, VRF: in.vrf, Interface: engine.RegisterTunnel, Channel: m.Channel(), Packet: m.Packet}
			in.replays = append(in.replays, first)
		}
	}
	l.servePeers(in, &report.Families[inet.IPv4].MSDP)
	return report
}

// announce tells the policer, the log and telemetry what has changed.
func (l *loop) announce(in *instance, report *Report) {
	for f := range inet.Families {
		out := &report.Families[f]
		for _, c := range out.Routing {
			up, down := l.neighbors.update(neighborhood{in.vrf, familyLink{f, c.Key}}, c.State)
			in.events.neighborsChanged(c.Key, up, down)
		}
		in.events.write(f, out)
		in.streams.follow(out)
	}
	report.Streams = in.streams.take()
	l.publish(*report)
}

func (l *loop) send(in *instance, packets []engine.Packet) {
	for _, p := range packets {
		var err error
		if p.Interface == "" {
			err = l.sendUnicast(in.vrf, p.Datagram)
		} else if index, attached := in.ports.indexes[p.Interface]; attached {
			err = l.forwarder.Send(index, p.Dst, p.Marshal())
		}
		if err != nil {
			warn(in.log, "cannot send", logging.On(p.Interface), logging.Because(err))
		}
	}
}
