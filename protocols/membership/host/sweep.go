package host

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// Events that concern every group. One that changes the groups begins a new epoch on its
// interface and queues a sweep. A group catches up with the epochs that it has missed when
// the sweep reaches it, or sooner if another event concerns it. So each group sees the
// events in their order. Responses and retransmissions are sweeps too, but need no epoch.

// epochs numbers those events on one interface.
type epochs struct {
	current uint32
	// The epochs that began with the last event of each kind.
	linkDown, restarted, kernelReleased, olderQuery uint32
}

func (e *epochs) next() uint32 {
	e.current++
	return e.current
}

type sweepKey struct {
	iface *iface
	kind  sweepKind
}

type sweepKind uint8

const (
	sweepCatchUp sweepKind = iota
	sweepResponse
	sweepRetransmission
	sweepBoundary
)

// catchUp applies the events that the group has missed.
func (g *group) catchUp() {
	i := g.iface
	seen := g.epoch
	if seen == i.epochs.current {
		return
	}
	g.epoch = i.epochs.current
	if seen < i.epochs.kernelReleased {
		g.releaseKernelRecord()
	}
	if seen < i.epochs.linkDown {
		g.setKernelRecord(engine.Records{})
	}
	if seen < i.epochs.restarted {
		g.restart()
	}
	if seen < i.epochs.olderQuery && i.epochs.restarted < i.epochs.olderQuery {
		g.scheduleResponse(i.randomDelay(i.olderResponsesDue.Sub(i.clock.Now())), nil)
	}
}

// restart cancels the group's pending reports, and announces it afresh.
func (g *group) restart() {
	g.cancelReports()
	g.reported = engine.Records{}
	g.markChanged()
	if g.iface.justRestarted || g.unreported {
		g.review()
		return
	}
	// The announcement is overdue. It must not merge with a leave that follows in this
	// turn, or the two would cancel out and the router would keep the group.
	g.mergeState()
	if !g.state.Empty() {
		g.reportChange()
	}
}

// restart cancels all that is pending (§7.2.1), and announces every group afresh to
// whichever router may be listening now.
func (i *iface) restart() {
	i.version = i.compatibility()
	i.clock.Stop(&i.generalTimer)
	i.clock.Stop(&i.retransmitTimer)
	i.sweeps.Cancel(sweepKey{i, sweepResponse})
	i.sweeps.Cancel(sweepKey{i, sweepRetransmission})
	i.queuedRecords, i.queuedHints = nil, nil

	i.epochs.restarted = i.epochs.next()
	if !i.link.Up() {
		i.epochs.linkDown = i.epochs.restarted
	}
	i.justRestarted = true
	i.markChanged()
	i.sweep(sweepCatchUp, i.allGroups, (*group).catchUp)
}

func (i *iface) releaseKernelRecords() {
	if i.kernelGroups > 0 {
		i.epochs.kernelReleased = i.epochs.next()
		i.sweep(sweepCatchUp, i.allGroups, (*group).catchUp)
	}
}

// scheduleOlderResponses starts every group's timer, for a general query in version 1 or 2.
func (i *iface) scheduleOlderResponses(limit time.Duration) {
	i.epochs.olderQuery = i.epochs.next()
	i.olderResponsesDue = i.clock.Now().Add(limit)
	i.sweep(sweepCatchUp, i.allGroups, (*group).catchUp)
}

func (i *iface) respondToGeneralQuery() {
	i.sweep(sweepResponse, i.allGroups, (*group).respondToGeneralQuery)
}

func (i *iface) retransmitChanges() {
	i.sweep(sweepRetransmission, i.retransmitting.Cursor, (*group).retransmitChange)
}

// sweep queues a visit to each group of a cursor, which is made when the sweep begins.
func (i *iface) sweep(kind sweepKind, cursor func() sweep.Cursor[*group], visit func(*group)) {
	if i.groups.Len() == 0 {
		return
	}
	i.sweeps.Add(sweepKey{i, kind}, func() sweep.Step {
		return sweep.Each(cursor(), func(g *group) {
			i.sweeps.Charge(max(0, len(g.state.Include)+len(g.state.Exclude)-1))
			visit(g)
		})
	})
}

func (i *iface) allGroups() sweep.Cursor[*group] {
	next := i.groups.From(i.family.Zero())
	return func() (*group, bool) {
		_, g, more := next()
		return g, more
	}
}
