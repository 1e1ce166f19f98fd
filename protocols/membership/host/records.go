package host

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The records that describe a change, in the dual and the standard format.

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
	d.gained = addrset.Union(d.gained, addrset.Minus(now, old))
	d.lost = addrset.Union(d.lost, addrset.Minus(old, now))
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

// addStandardChanges is the table of §5.1.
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
