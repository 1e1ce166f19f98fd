package router

// This file is how the loop starts from what an earlier daemon left, and how it ends.
// Neither is a turn: no packet is served, so the slices run back to back.

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// renewalPeriod is that of the dataplane's lease, which keeps it forwarding.
const renewalPeriod = time.Second

func (l *loop) renewLease() {
	lease := l.config.HoldTime + renewalPeriod
	l.checkpoint.recordLease(monotonic.FromNow(lease))
	if err := l.forwarder.Renew(lease); err != nil {
		warn(l.log, "cannot update the dataplane", logging.Because(err))
	}
}

// start follows the first [loop.configure]. It installs every route, from the earlier
// daemon's checkpoint too if there was one, and only then calls takeOver. The first
// packets go out after that, since the earlier programs know nothing of what they ask for.
func (l *loop) start(inherited bool, takeOver func()) {
	var loaded memos
	if inherited {
		loaded = l.checkpoint.load()
	}
	restored := loaded != nil
	var pause collectorPause
	if restored {
		pause.begin()
	}
	defer pause.end()
	for _, in := range l.instances.all {
		l.restoreAddresses(in, loaded[in.vrf])
	}
	// The engines' time stands still, so that nothing expires before it could be refreshed.
	began := l.now()
	for _, in := range l.instances.all {
		for f, memo := range loaded[in.vrf] {
			in.planes[f].Restore(began, memo)
		}
	}
	if restored {
		l.restoreRoutes(l.checkpoint.loadRoutes())
	}
	// A stream that the journal has lost, perhaps unnoticed, stops at the takeover.
	if inherited {
		l.queryWhere(func(string) bool { return true })
	}
	held := l.installEverything(began, &pause)

	l.renewLease()
	if restored {
		l.detector.Restore()
	}
	l.detector.Sync() // our programs must know the sessions before they are the only ones
	takeOver()
	l.checkpoint.flush()
	for _, in := range l.instances.all {
		for _, plane := range in.planes {
			plane.Postpone(l.now().Sub(began))
		}
		l.send(l.instances.wake(in), held[in])
	}
	l.phase = serving
}

// restoreAddresses goes back to the last daemon's, by which the neighbours know us. They need not be the kernel's first.
func (l *loop) restoreAddresses(in *instance, byFamily []*control.Memo) {
	for f, memo := range byFamily {
		for name := range in.ports.indexes {
			if previous := memo.Addr(name); previous.IsValid() {
				l.setPortIn(in, inet.Family(f), in.links[name], previous)
			}
		}
	}
}

// restoreRoutes also has the kernel make room for them, while the engines build them.
func (l *loop) restoreRoutes(loaded memos) {
	count := 0
	for _, in := range l.instances.all {
		for f, memo := range loaded[in.vrf] {
			in.planes[f].RestoreRoutes(memo)
			count += memo.Routes()
		}
	}
	l.instances.all[0].backend.Expect(count)
}

// heldPackets wait for the takeover.
type heldPackets map[*instance][]engine.Packet

// installEverything runs slices until no instance has work left. It returns the packets that they would send.
func (l *loop) installEverything(now engine.Instant, pause *collectorPause) heldPackets {
	held := heldPackets{}
	withUpdateQueue(l.instances.all, func() {
		for more := true; more; more = l.instances.busy() {
			l.runHeldSlices(now, held)
			pause.limitGarbage()
		}
	})
	for l.busy() { // only now can the dataplane tell whether it has work left
		l.runHeldSlices(now, held)
	}
	return held
}

// runHeldSlices runs one slice of each instance that is waiting, and holds back its packets.
func (l *loop) runHeldSlices(now engine.Instant, held heldPackets) {
	for _, in := range l.instances.waiting() {
		report := l.runSlice(now, in)
		for f := range report.Families {
			for _, p := range report.Families[f].Packets {
				p.Payload = slices.Clone(p.Payload) // it is valid only until the next slice
				held[in] = append(held[in], p)
			}
		}
		l.announce(in, &report)
		l.instances.served(in)
	}
}

// stop ends the loop. It empties the control planes, which ends their accounting records.
// If it is to withdraw, it sends their Prunes, leaves and last Hellos too. None of that
// reaches the dataplane or the checkpoint, from which the next daemon may go on.
func (l *loop) stop(withdraw bool) {
	if l.phase == serving && !withdraw {
		l.checkpoint.finish(&l.instances)
	}
	l.checkpoint.endRewrite()
	l.phase = ended
	for _, in := range l.instances.all {
		l.stopInstance(in, withdraw)
	}
	l.detector.Sync()
}

func (l *loop) stopInstance(in *instance, withdraw bool) {
	in.peering.Close()
	now := l.now()
	for f, plane := range in.planes {
		plane.Configure(now, control.Config{})
		for more := true; more; more = plane.Busy() {
			plane.Advance(now)
			out := plane.Flush(now)
			if withdraw {
				l.send(in, out.Packets)
				l.askForSessions(inet.Family(f), out.BFD)
			}
			report := Report{VRF: in.vrf}
			report.Families[f].Usage = out.Usage
			l.publish(report)
		}
	}
}
