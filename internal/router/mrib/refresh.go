package mrib

// A change of routes may concern very many tracked addresses. So it only queues their range,
// and [RIB.Refresh] passes over a slice of the ranges at a time.

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
)

// maxStaleRanges is where a list of ranges turns into all addresses.
const maxStaleRanges = 1024

type staleRanges struct {
	waiting []netip.Prefix
	queued  map[netip.Prefix]bool // those

	current netip.Prefix
	next    func() (netip.Addr, int, bool) // within that; nil between ranges
}

func (s *staleRanges) add(prefix netip.Prefix) {
	f := inet.FamilyOf(prefix.Addr())
	switch {
	case s.queued[prefix], s.queued[f.AllAddresses()]:
	case len(s.waiting) == maxStaleRanges:
		s.addAll(f)
	default:
		s.waiting = append(s.waiting, prefix)
		s.queued[prefix] = true
	}
}

func (s *staleRanges) addAll(f inet.Family) {
	s.waiting = nil
	clear(s.queued)
	s.add(f.AllAddresses())
}

// Busy reports whether [RIB.Refresh] has work to do.
func (r *RIB) Busy() bool { return len(r.stale.waiting) > 0 || r.stale.next != nil }

// Refresh calls visit for some of the tracked addresses whose paths may have moved.
func (r *RIB) Refresh(visit func(netip.Addr)) {
	s := &r.stale
	for steps := 0; steps < timer.Burst && r.Busy(); steps++ {
		if s.next == nil {
			s.current = s.waiting[0]
			s.waiting = s.waiting[1:]
			delete(s.queued, s.current)
			s.next = r.users.From(s.current.Addr())
		}
		if addr, _, more := s.next(); more && s.current.Contains(addr) {
			visit(addr)
		} else {
			s.next = nil
		}
	}
}
