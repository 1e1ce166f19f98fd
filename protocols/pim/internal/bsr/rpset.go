package bsr

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// An rpSet holds candidate RPs for ranges of groups, each until its hold time runs out.
type rpSet struct {
	family  inet.Family
	clock   *timing.Clock
	changed func()
	entries []*rpEntry // by range, then by address
}

type rpEntry struct {
	groups wire.Range // never Scoped
	rp     wire.RP
	expiry timer.Timer
}

func unscoped(r wire.Range) wire.Range { return wire.Range{Groups: r.Groups.Masked(), Bidir: r.Bidir} }

func compareRanges(a, b wire.Range) int {
	switch {
	case a.Groups != b.Groups, a.Bidir == b.Bidir:
		return a.Groups.Compare(b.Groups)
	case a.Bidir:
		return 1
	default:
		return -1
	}
}

func (s *rpSet) search(groups wire.Range, addr netip.Addr) (at int, found bool) {
	return slices.BinarySearchFunc(s.entries, addr, func(e *rpEntry, addr netip.Addr) int {
		return cmp.Or(compareRanges(e.groups, groups), e.rp.Addr.Compare(addr))
	})
}

// update adds or refreshes a candidate. A hold time of zero removes it.
func (s *rpSet) update(groups wire.Range, rp wire.RP) {
	if rp.HoldTime == 0 || inet.FamilyOf(rp.Addr) != s.family || !inet.IsRoutableSource(rp.Addr) {
		s.remove(groups, rp.Addr)
		return
	}
	at, found := s.search(groups, rp.Addr)
	if !found {
		if len(s.entries) >= maxMappings {
			return
		}
		s.entries = slices.Insert(s.entries, at, &rpEntry{groups: groups})
	}
	e := s.entries[at]
	s.clock.Start(&e.expiry, rp.HoldTime, func() { s.remove(groups, rp.Addr) })
	if e.rp != rp {
		e.rp = rp
		s.changed()
	}
}

func (s *rpSet) remove(groups wire.Range, addr netip.Addr) {
	at, found := s.search(groups, addr)
	if found {
		s.clock.Stop(&s.entries[at].expiry)
		s.entries = slices.Delete(s.entries, at, at+1)
		s.changed()
	}
}

// of returns the candidates for a range.
func (s *rpSet) of(groups wire.Range) (rps []wire.RP) {
	at, _ := s.search(groups, netip.Addr{})
	for ; at < len(s.entries) && s.entries[at].groups == groups; at++ {
		rps = append(rps, s.entries[at].rp)
	}
	return rps
}

// replace gives a range exactly these candidates.
func (s *rpSet) replace(groups wire.Range, rps []wire.RP) {
	for _, old := range s.of(groups) {
		if !slices.ContainsFunc(rps, func(rp wire.RP) bool { return rp.Addr == old.Addr }) {
			s.remove(groups, old.Addr)
		}
	}
	for _, rp := range rps {
		s.update(groups, rp)
	}
}

func (s *rpSet) clear() {
	for _, e := range s.entries {
		s.clock.Stop(&e.expiry)
	}
	s.entries = nil
}
