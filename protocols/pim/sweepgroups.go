package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// The sweeps of ranges of groups, which follow a change of the settings or of the RP-Set.

// groups sweeps the routes of some ranges of groups.
func (s *sweeper) groups(ranges ...netip.Prefix) { s.addRanges(ofGroups, ranges) }

// anySourceGroups is [sweeper.groups] for a change that cannot concern SSM groups.
func (s *sweeper) anySourceGroups(ranges ...netip.Prefix) { s.addRanges(ofAnySourceGroups, ranges) }

func (s *sweeper) addRanges(kind sweepKind, ranges []netip.Prefix) {
	if s.tib.routes == 0 {
		return
	}
	for _, groups := range ranges {
		s.nextEpoch()
		s.add(sweepKey{kind: kind, groups: groups}, func() sweep.Cursor[*route] {
			return s.routesIn(groups, kind == ofAnySourceGroups)
		})
	}
}

func (s *sweeper) routesIn(groups netip.Prefix, skipSSM bool) sweep.Cursor[*route] {
	return sweep.Flatten(s.groupsIn(groups, skipSSM), func(group netip.Addr) sweep.Cursor[*route] {
		return s.routesAfter(inet.Channel{Group: group})
	})
}

// groupsIn returns the groups of a range that have routes. It can leap over the SSM ranges.
func (s *sweeper) groupsIn(groups netip.Prefix, skipSSM bool) sweep.Cursor[netip.Addr] {
	next := s.tib.groups.From(groups.Masked().Addr())
	return func() (netip.Addr, bool) {
		for {
			group, _, more := next()
			if !more || !groups.Contains(group) {
				return group, false
			}
			ssm := wholeRangeOf(s.tib.config.SSM, group)
			if !skipSSM || !ssm.IsValid() {
				return group, true
			}
			after := firstAfter(ssm)
			if !after.IsValid() {
				return group, false
			}
			next = s.tib.groups.From(after)
		}
	}
}

// wholeRangeOf returns a prefix that holds a group and lies wholly in a set, if it finds one.
func wholeRangeOf(set inet.Ranges, group netip.Addr) netip.Prefix {
	for at, r := range set {
		if !r.Prefix.Contains(group) {
			continue
		}
		for _, deciding := range set[:at+1] {
			if deciding.Except && deciding.Prefix.Overlaps(r.Prefix) {
				return netip.Prefix{}
			}
		}
		return r.Prefix
	}
	return netip.Prefix{}
}

// firstAfter returns the address that follows a prefix. It is invalid if there is none.
func firstAfter(p netip.Prefix) netip.Addr {
	octets := p.Addr().AsSlice()
	for bit := p.Bits(); bit < p.Addr().BitLen(); bit++ {
		octets[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(octets)
	return last.Next()
}

// routesAfter returns the routes of a channel's group whose sources follow its own. An
// invalid source comes before (*,G).
func (s *sweeper) routesAfter(c inet.Channel) sweep.Cursor[*route] {
	return func() (*route, bool) {
		routes := s.tib.groups.Get(c.Group)
		at, found := searchSource(routes, c.Source)
		if found {
			at++
		}
		if at == len(routes) {
			return nil, false
		}
		c.Source = routes[at].source()
		return routes[at], true
	}
}
