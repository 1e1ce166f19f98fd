package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A tree hint is a record with a code where the group belongs. Its first source
// is the real group, and the rest are the sources that it covers, or none for all.

func hintGroup(f inet.Family, tree engine.Tree) netip.Addr {
	addr, _ := netip.AddrFromSlice(binary.BigEndian.AppendUint16(make([]byte, f.AddrLen()-2), tree.Code()))
	return addr
}

func (r Record) tree() engine.Tree {
	octets := r.Group.As16()
	if tree := engine.TreeOf(binary.BigEndian.Uint16(octets[14:])); r.Group == hintGroup(inet.FamilyOf(r.Group), tree) {
		return tree
	}
	return engine.NoHint
}

// IsHint reports whether the record is a tree hint, and no membership.
func (r Record) IsHint() bool { return !r.Group.IsMulticast() && r.tree() != engine.NoHint }

// Hints returns all the hints that the sender now has, for each group that the
// report gives or withdraws any for.
func (r Report) Hints() (byGroup map[netip.Addr]engine.Hints) {
	for _, record := range r.Records {
		if !record.IsHint() || len(record.Sources) == 0 || record.Type != IsInclude && record.Type != Block {
			continue
		}
		var hints engine.Hints
		if record.Type == IsInclude {
			hints = engine.HintsFor(record.tree(), record.Sources[1:])
		}
		if byGroup == nil {
			byGroup = map[netip.Addr]engine.Hints{}
		}
		byGroup[record.Sources[0]] = byGroup[record.Sources[0]].Merge(hints)
	}
	return byGroup
}

// HintRecords returns the records that give a group's hints, or that withdraw
// them if there are none. They must share a report, so hints for more sources
// than that holds are left out.
func HintRecords(group netip.Addr, hints engine.Hints, mtu int) (records []Record) {
	f := inet.FamilyOf(group)
	if len(hints) == 0 {
		return []Record{{Type: Block, Group: hintGroup(f, engine.RouterPolicy), Sources: []netip.Addr{group}}}
	}
	const trees = 3
	hints = hints[:min(len(hints), max(1, (reportRoom(f, mtu)-trees*recordLen(f, 1))/f.AddrLen()))]
	for tree := engine.ShortestPath; tree > engine.NoHint; tree-- {
		record := Record{Type: IsInclude, Group: hintGroup(f, tree), Sources: []netip.Addr{group}}
		for _, h := range hints {
			if h.Tree == tree && h.Source.IsValid() {
				record.Sources = append(record.Sources, h.Source)
			}
		}
		if len(record.Sources) > 1 || hints.For(netip.Addr{}) == tree {
			records = append(records, record)
		}
	}
	return records
}
