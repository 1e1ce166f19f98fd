// Package rp maps groups to their rendezvous points (RFC 7761 §4.7).
//
// A [Set] joins the static RPs, those that bootstrap routers and Auto-RP announce, and those
// embedded in IPv6 groups. It also says which groups an edit may have affected, so that the
// routes of all others are left alone.
package rp

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/changes"
)

// A Static is a configured rendezvous point.
type Static struct {
	Addr   netip.Addr
	Groups []netip.Prefix
	Bidir  bool
	// Anycast holds the own address of each router that shares Addr (RFC 4610).
	Anycast []netip.Addr
}

// Config is the settings of a [Set].
type Config struct {
	Static     []Static
	Embedded   bool
	SSM, Dense inet.Ranges // these groups have no RP
}

// A Set is the RP-Set. Its zero value is empty.
//
// Its setters return the ranges of groups whose RP, or our part in it, may have
// changed. Those leave out what follows from a change of Embedded, SSM or Dense.
type Set struct {
	config      Config
	own         map[netip.Addr]bool
	learnt      []Mapping
	autoRP      []Mapping
	unreachable []netip.Addr // sorted
	mappings    []Mapping    // the static ones, then the learnt
}

// Configure changes the settings.
func (s *Set) Configure(config Config) []netip.Prefix {
	regrouped := changes.Between(anycastMembers(s.config), anycastMembers(config))
	s.config = config
	affected := s.rebuild()
	for _, m := range regrouped {
		affected = append(affected, s.groupsOf(m.rp)...)
	}
	return affected
}

// Learn replaces the mappings that bootstrap routers have announced.
func (s *Set) Learn(mappings []Mapping) []netip.Prefix {
	s.learnt = mappings
	return s.rebuild()
}

// LearnAutoRP replaces the mappings that Auto-RP's agents have announced.
func (s *Set) LearnAutoRP(mappings []Mapping) []netip.Prefix {
	s.autoRP = mappings
	return s.rebuild()
}

// SetAddresses tells of all this router's addresses.
func (s *Set) SetAddresses(own map[netip.Addr]bool) (affected []netip.Prefix) {
	old := s.own
	s.own = own
	for _, m := range s.mappings {
		if old[m.RP] != own[m.RP] {
			affected = append(affected, m.Groups)
		}
	}
	for _, m := range anycastMembers(s.config) {
		if old[m.addr] != own[m.addr] {
			affected = append(affected, s.groupsOf(m.rp)...)
		}
	}
	if s.config.Embedded {
		affected = append(affected, EmbeddedGroups())
	}
	return affected
}

// SetUnreachable tells which RPs, in order, serve only the groups that have no other.
func (s *Set) SetUnreachable(rps []netip.Addr) (affected []netip.Prefix) {
	for _, rp := range changes.Between(s.unreachable, rps) {
		affected = append(affected, s.groupsOf(rp)...)
	}
	s.unreachable = rps
	return affected
}

func (s *Set) rebuild() (affected []netip.Prefix) {
	var mappings []Mapping
	for _, static := range s.config.Static {
		for _, groups := range static.Groups {
			mappings = append(mappings, Mapping{Groups: groups, RP: static.Addr, Static: true, Bidir: static.Bidir})
		}
	}
	mappings = slices.Concat(mappings, s.learnt, s.autoRP)
	for _, m := range changes.Between(s.mappings, mappings) {
		affected = append(affected, m.Groups)
	}
	s.mappings = mappings
	return affected
}

type anycastMember struct{ rp, addr netip.Addr }

func anycastMembers(c Config) (members []anycastMember) {
	for _, static := range c.Static {
		for _, addr := range static.Anycast {
			members = append(members, anycastMember{static.Addr, addr})
		}
	}
	return members
}

func (s *Set) groupsOf(rp netip.Addr) (groups []netip.Prefix) {
	for _, m := range s.mappings {
		if m.RP == rp {
			groups = append(groups, m.Groups)
		}
	}
	if s.config.Embedded {
		groups = append(groups, EmbeddedGroups())
	}
	return groups
}

// Mappings returns all but the embedded ones. Nobody writes to the slice.
func (s *Set) Mappings() []Mapping { return s.mappings }

// Lookup returns the mapping that decides for a group, or the zero Mapping.
func (s *Set) Lookup(group netip.Addr) (best Mapping) {
	if s.config.Embedded {
		if rp := embedded(group); rp.IsValid() {
			return Mapping{RP: rp}
		}
	}
	if len(s.mappings) == 0 || s.config.SSM.Contains(group) || s.config.Dense.Contains(group) {
		return best
	}
	for _, m := range s.mappings {
		if m.Groups.Contains(group) && s.prefers(m, best, group) {
			best = m
		}
	}
	if best.Negative {
		return Mapping{}
	}
	return best
}

func (s *Set) prefers(m, other Mapping, group netip.Addr) bool {
	reachable := func(m Mapping) bool { return m.Negative || !addrset.Contains(s.unreachable, m.RP) }
	if other.RP.IsValid() && reachable(m) != reachable(other) {
		return reachable(m)
	}
	return m.beats(other, group)
}

// Of is RP(G). It is invalid if the group has none.
func (s *Set) Of(group netip.Addr) netip.Addr { return s.Lookup(group).RP }

// IsOurs reports whether this router is an RP. For RP(G) that is I_am_RP(G).
func (s *Set) IsOurs(rp netip.Addr) bool { return s.own[rp] }

// Anycast returns our own address in an RP's anycast set, and the other routers'. They are
// zero unless we are that RP.
func (s *Set) Anycast(rp netip.Addr) (self netip.Addr, peers []netip.Addr) {
	if !s.IsOurs(rp) {
		return netip.Addr{}, nil
	}
	for _, static := range s.config.Static {
		at := slices.IndexFunc(static.Anycast, s.IsOurs)
		if static.Addr == rp && at >= 0 {
			return static.Anycast[at], slices.DeleteFunc(slices.Clone(static.Anycast), s.IsOurs)
		}
	}
	return netip.Addr{}, nil
}
