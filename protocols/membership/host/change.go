package host

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// State-Change Reports (§5.1). A change is reported at the next flush, and retransmitted
// until it has been sent Robustness Variable times. A further change in that time is
// merged with those that are still to be retransmitted.

// unsolicitedInterval is the Unsolicited Report Interval (§8.11).
const unsolicitedInterval = time.Second

// reportChange sends what has changed lately, and keeps it for retransmission.
func (g *group) reportChange() {
	i := g.iface
	history := append(g.history, g.reported) //nolint:gocritic // it is put back below
	g.reported = g.state
	if !i.link.Up() {
		return
	}
	if i.version < wire.V3 {
		g.reportOlderChange(history)
	} else {
		g.reportRecords(history)
	}

	retransmissions := int(i.robustness()) - 1
	history = history[max(0, len(history)-retransmissions):]
	if !slices.ContainsFunc(history, func(old engine.Records) bool { return !old.Equal(g.state) }) {
		history = nil
	}
	switch {
	case len(history) > 0 && len(g.history) == 0:
		i.retransmitting.Add(g)
	case len(history) == 0 && len(g.history) > 0:
		i.retransmitting.Remove(g)
		g.markChanged()
	}
	g.history = history
	if len(history) > 0 && !i.retransmitTimer.Running() {
		i.clock.Start(&i.retransmitTimer, i.randomDelay(unsolicitedInterval), i.retransmitChanges)
	}
}

func (g *group) retransmitChange() {
	if g.epoch < g.iface.epochs.restarted { // which has cancelled the retransmission
		g.catchUp()
		return
	}
	g.catchUp()
	if len(g.history) > 0 {
		g.reportChange()
	}
}

func (g *group) reportRecords(history []engine.Records) {
	format := g.iface.config.Format
	set := recordSet{group: g.addr}
	if format != Standard {
		set.addDualChanges(history, g.state)
	}
	if format != Dual {
		set.addStandardChanges(history, g.state.Standard())
	}
	newHints := slices.ContainsFunc(history, func(old engine.Records) bool { return !slices.Equal(old.Hints, g.state.Hints) })
	newQoS := slices.ContainsFunc(history, func(old engine.Records) bool { return old.QoS != g.state.QoS })
	if newQoS && len(set.records) == 0 && format != Standard { // the request needs some record to travel in
		g.reportCurrentState(nil)
	}
	g.queueRecords(set.records)
	if newHints || len(set.records) > 0 && len(g.state.Hints) > 0 {
		g.queueHints()
	}
}

// reportOlderChange can only say that the group is wanted, or that it no longer is.
func (g *group) reportOlderChange(history []engine.Records) {
	i := g.iface
	switch {
	case !g.state.Empty() && slices.ContainsFunc(history, engine.Records.Empty):
		i.send(wire.OldReport{Version: i.version, Group: g.addr})
	case g.state.Empty() && !history[len(history)-1].Empty() && i.version == wire.V2:
		i.send(wire.Leave{Group: g.addr})
	}
}
