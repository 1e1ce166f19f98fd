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
	var memos []*control.Memo
	if inherited {
		memos = l.checkpoint.load()
	}
	// The neighbours know us by the last daemon's addresses, which need not be the kernel's first.
	for f, memo := range memos {
		for name := range l.ports.indexes {
			if previous := memo.Addr(name); previous.IsValid() {
				l.setPortIn(inet.Family(f), l.links[name], previous)
			}
		}
	}
	// The engines' time stands still, so that nothing expires before it could be refreshed.
	began := l.now()
	for f, memo := range memos {
		l.planes[f].Restore(began, memo)
	}
	// A stream that the journal has lost, perhaps unnoticed, stops at the takeover.
	if inherited {
		l.queryWhere(func(string) bool { return true })
	}
	var held []engine.Packet
	for more := true; more; more = l.busy() {
		report := l.runSlice(began)
		for f := range report.Families {
			for _, p := range report.Families[f].Packets {
				p.Payload = slices.Clone(p.Payload) // it is valid only until the next slice
				held = append(held, p)
			}
		}
		l.announce(&report)
	}

	l.renewLease()
	if memos != nil {
		l.detector.Restore()
	}
	l.detector.Sync() // our programs must know the sessions before they are the only ones
	takeOver()
	for _, plane := range l.planes {
		plane.Postpone(l.now().Sub(began))
	}
	l.checkpoint.flush()
	l.send(held)
	l.phase = serving
}

// stop ends the loop. It empties the control planes, which ends their accounting records.
// If it is to withdraw, it sends their Prunes, leaves and last Hellos too. None of that
// reaches the dataplane or the checkpoint, from which the next daemon may go on.
func (l *loop) stop(withdraw bool) {
	if l.phase == serving && !withdraw {
		l.checkpoint.finish(l.planes)
	}
	l.checkpoint.endRewrite()
	l.phase = ended
	now := l.now()
	for f, plane := range l.planes {
		plane.Configure(now, control.Config{})
		for more := true; more; more = plane.Busy() {
			plane.Advance(now)
			out := plane.Flush(now)
			if withdraw {
				l.send(out.Packets)
				l.askForSessions(inet.Family(f), out.BFD)
			}
			var report Report
			report.Families[f].Usage = out.Usage
			l.publish(report)
		}
	}
	l.detector.Sync()
}
