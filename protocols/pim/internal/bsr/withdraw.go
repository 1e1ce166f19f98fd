package bsr

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Forgetting what a new border or boundary would have kept out.

// Withdraw forgets the ranges that may no longer come from their announcers. Those are
// BSRs, and the candidate RPs of an elected one.
func (r *Router) Withdraw(stopped func(announcer netip.Addr, groups netip.Prefix) bool) {
	r.asBSR.collected.removeWhere(func(e *rpEntry) bool { return stopped(e.rp.Addr, e.groups.Groups) })
	for _, z := range r.foreignZones() {
		if z.scope.IsValid() && len(z.ranges) > 0 && stopped(z.bsr.addr, z.ranges[0].Groups) {
			z.forget()
			continue
		}
		z.ranges = slices.DeleteFunc(slices.Clone(z.ranges), func(r wire.RangeRPs) bool { return stopped(z.bsr.addr, r.Groups) })
		z.rps.removeWhere(func(e *rpEntry) bool { return stopped(z.bsr.addr, e.groups.Groups) })
	}
}

// Forget forgets some BSRs, with their RP-Sets.
func (r *Router) Forget(lost func(bsr netip.Addr) bool) {
	for _, z := range r.foreignZones() {
		if lost(z.bsr.addr) {
			z.forget()
		}
	}
}

// foreignZones returns those whose BSR is another router.
func (r *Router) foreignZones() []*zone {
	return slices.DeleteFunc(slices.Clone(r.zones), func(z *zone) bool { return !z.bsr.addr.IsValid() || r.own[z.bsr.addr] })
}

func (z *zone) forget() {
	z.ranges = nil
	z.rps.clear()
	z.expire()
}

func (s *rpSet) removeWhere(unwanted func(*rpEntry) bool) {
	for _, e := range slices.Clone(s.entries) {
		if unwanted(e) {
			s.remove(e.groups, e.rp.Addr)
		}
	}
}
