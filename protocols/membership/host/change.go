package host

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// State-change reports: RFC 9776 §5.1.

// unsolicitedInterval bounds the time between the repeats of a report.
const unsolicitedInterval = time.Second

// reportChange sends what has changed lately, and keeps it for repeating.
func (g *group) reportChange() {
	history := append(g.history, g.reported) //nolint:gocritic // it is put back below
	g.reported = g.state
	if !g.link.Up() {
		return
	}
	if g.version < wire.V3 {
		g.reportOldChange(history)
	} else {
		g.reportRecords(history)
	}

	history = history[max(0, len(history)+1-int(g.robustness())):]
	if !slices.ContainsFunc(history, func(old engine.Records) bool { return !old.Equal(g.state) }) {
		history = nil
	}
	switch {
	case len(history) > 0 && len(g.history) == 0:
		g.repeats.Add(g)
	case len(history) == 0 && len(g.history) > 0:
		g.repeats.Remove(g)
		g.touch()
	}
	g.history = history
	if len(history) > 0 && !g.repeat.Running() {
		g.clock.Start(&g.repeat, g.random(unsolicitedInterval), g.repeatChanges)
	}
}

func (i *iface) repeatChanges() {
	for g := range i.repeats.All() {
		g.reportChange()
	}
}

func (g *group) reportRecords(history []engine.Records) {
	set := recordSet{group: g.addr}
	if g.config.Format != Standard {
		set.addDualChanges(history, g.state)
	}
	if g.config.Format != Dual {
		set.addStandardChanges(history, g.state.Standard())
	}
	rehinted := slices.ContainsFunc(history, func(old engine.Records) bool { return !slices.Equal(old.Hints, g.state.Hints) })
	requalified := slices.ContainsFunc(history, func(old engine.Records) bool { return old.QoS != g.state.QoS })
	if requalified && len(set.records) == 0 && g.config.Format != Standard { // it needs some record to travel in
		g.reportState(nil)
	}
	g.queue(set.records, rehinted || len(set.records) > 0 && len(g.state.Hints) > 0)
}

// reportOldChange can only say that the group is wanted, or that it no longer is.
func (g *group) reportOldChange(history []engine.Records) {
	switch {
	case !g.state.Empty() && slices.ContainsFunc(history, engine.Records.Empty):
		g.send(wire.OldReport{Version: g.version, Group: g.addr})
	case g.state.Empty() && !history[len(history)-1].Empty() && g.version == wire.V2:
		g.send(wire.Leave{Group: g.addr})
	}
}

// A recordSet gathers one group's part of a report.
type recordSet struct {
	group   netip.Addr
	records []wire.Record
}

func (s *recordSet) add(kind wire.RecordType, sources []netip.Addr) {
	s.records = append(s.records, wire.Record{Type: kind, Group: s.group, Sources: sources})
}

func (s *recordSet) addUnlessEmpty(kind wire.RecordType, sources []netip.Addr) {
	if len(sources) > 0 {
		s.add(kind, sources)
	}
}

// A difference is what a list has gained and lost, against any of its past values.
type difference struct {
	gained, lost []netip.Addr
}

func (d *difference) add(old, now []netip.Addr) {
	d.gained, d.lost = addrset.Union(d.gained, addrset.Minus(now, old)), addrset.Union(d.lost, addrset.Minus(old, now))
}

// addDualChanges asks for more before it gives anything up, so that a router with
// fast leave never drops a source that only moves between the records.
func (s *recordSet) addDualChanges(history []engine.Records, now engine.Records) {
	var include, exclude difference
	toggled := false
	for _, old := range history {
		include.add(old.Include, now.Include)
		if old.HasExclude && now.HasExclude {
			exclude.add(old.Exclude, now.Exclude)
		}
		toggled = toggled || old.HasExclude != now.HasExclude
	}
	s.addUnlessEmpty(wire.AllowInclude, include.gained)
	if toggled && now.HasExclude {
		s.add(wire.IsExclude, now.Exclude)
	}
	s.addUnlessEmpty(wire.AllowExclude, exclude.lost)
	s.addUnlessEmpty(wire.BlockExclude, exclude.gained)
	s.addUnlessEmpty(wire.BlockInclude, include.lost)
	if toggled && !now.HasExclude {
		s.add(wire.DeleteExclude, nil)
	}
}

func (s *recordSet) addStandardChanges(history []engine.Records, now engine.Records) {
	var wanted difference
	for _, old := range history {
		old = old.Standard()
		switch {
		case old.HasExclude && now.HasExclude:
			wanted.add(now.Exclude, old.Exclude)
		case now.HasExclude:
			s.add(wire.ToExclude, now.Exclude)
			return
		case old.HasExclude:
			s.add(wire.ToInclude, now.Include)
			return
		default:
			wanted.add(old.Include, now.Include)
		}
	}
	s.addUnlessEmpty(wire.Allow, wanted.gained)
	s.addUnlessEmpty(wire.Block, wanted.lost)
}
