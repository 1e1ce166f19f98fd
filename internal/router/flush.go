package router

import (
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/install"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// flush ends a turn. It installs routes before it sends Joins, so that no stream comes
// too early. In between it writes the journal, so that no neighbour knows more than the
// next daemon will.
func (l *loop) flush() {
	report := l.runSlice(l.now())
	for _, s := range l.replays {
		l.forwarder.Replay(s)
	}
	l.replays = nil
	l.checkpoint.rewriteSlice(l.planes)
	l.checkpoint.flush()
	for f := range report.Families {
		l.send(report.Families[f].Packets)
	}
	l.announce(&report)
}

// runSlice runs the timers that are due and one slice of any large work. It installs
// the engines' output in the dataplane, and adds it to the checkpoint.
func (l *loop) runSlice(now engine.Instant) Report {
	for _, moved := range l.paths.Refresh() {
		l.planes[inet.FamilyOf(moved.Addr)].SetPath(now, moved.Addr, moved.Path)
	}
	report := Report{Links: l.takeLinkChanges()}
	for f := range inet.Families {
		l.planes[f].Advance(now)
		out := &report.Families[f]
		*out = l.planes[f].Flush(now)
		_ = install.Output(l.installer, f, out) // it reports a failure, and tries again
		l.checkpoint.record(f, out)
		l.askForSessions(f, out.BFD)
		for _, m := range out.Decapsulated {
			l.replays = append(l.replays, forward.Signal{Kind: forward.NewFlow, Interface: engine.RegisterTunnel, Channel: m.Channel(), Packet: m.Packet})
		}
	}
	return report
}

// announce tells the policer, the log and telemetry what has changed.
func (l *loop) announce(report *Report) {
	for f := range inet.Families {
		out := &report.Families[f]
		for _, c := range out.Routing {
			up, down := l.neighbors.update(familyLink{f, c.Key}, c.State)
			l.events.neighborsChanged(c.Key, up, down)
		}
		l.events.write(f, out)
		l.streams.follow(out)
	}
	report.Streams = l.streams.take()
	l.publish(*report)
}

func (l *loop) send(packets []engine.Packet) {
	for _, p := range packets {
		var err error
		if p.Interface == "" {
			err = l.sendUnicast(p.Datagram)
		} else if index, attached := l.ports.indexes[p.Interface]; attached {
			err = l.forwarder.Send(index, p.Dst, p.Marshal())
		}
		if err != nil {
			warn(l.log, "cannot send", logging.On(p.Interface), logging.Because(err))
		}
	}
}
