package router

import (
	"slices"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/router/install"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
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
// The one exception is in [loop.hurryJoin].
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
		l.hurryJoin(in, out)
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

// hurryJoin sends a Join ahead of the journal, since a viewer may be waiting for it. It does so
// only if that is the output's one packet, and prunes nothing.
//
// Such a Join asks for more and gives nothing up. So if we are killed before the journal is written,
// every stream of an earlier turn still comes, and is in the journal. The next daemon learns of
// the new one from its query or its Hello, as it would if we had been killed a moment sooner.
func (l *loop) hurryJoin(in *instance, out *control.Output) {
	if l.phase == serving && len(out.Packets) == 1 && onlyJoins(out.Packets[0].Datagram) {
		l.send(in, out.Packets)
		out.Packets = nil
	}
}

func onlyJoins(d inet.Datagram) bool {
	message, _ := pimwire.Decode(d) // nil for another protocol
	joinPrune, isJoinPrune := message.(pimwire.JoinPrune)
	prunes := func(set pimwire.GroupSet) bool { return len(set.Prunes) > 0 }
	return isJoinPrune && !slices.ContainsFunc(joinPrune.Groups, prunes)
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
