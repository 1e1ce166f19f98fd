// Package bsr is the bootstrap router mechanism, by which routers learn their RPs (RFC 5059).
//
// Every router keeps the elected BSR and the RP-Set of each scope zone (zone.go). In the
// global zone it may also stand as the BSR (candidate_bsr.go) and as an RP (candidate_rp.go).
package bsr

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Bounds on what the network can make a router store.
const (
	maxZones    = 16
	maxMappings = 2048 // per zone
)

// A Network carries a router's messages.
type Network interface {
	// Flood sends a Bootstrap on every interface that has neighbours and is no border.
	Flood(wire.Bootstrap)
	SendUnicast(from, to netip.Addr, m wire.Message)
}

// A Router is one router's part in the mechanism.
type Router struct {
	family  inet.Family
	clock   *timing.Clock
	network Network
	own     map[netip.Addr]bool

	zones   []*zone // the global one first
	asBSR   bsrCandidacy
	asRP    rpCandidacy
	changed bool
}

// New returns a router that knows no BSR and stands for nothing.
func New(f inet.Family, clock *timing.Clock, network Network) *Router {
	r := &Router{family: f, clock: clock, network: network}
	r.zones = []*zone{r.newZone(netip.Prefix{})}
	r.asBSR.collected = rpSet{family: f, clock: clock, changed: r.candidatesChanged}
	return r
}

func (r *Router) global() *zone { return r.zones[0] }

// Configure changes what the router stands for. A candidacy counts while its address is
// among our own.
func (r *Router) Configure(asBSR CandidateBSR, asRP CandidateRP, own map[netip.Addr]bool) {
	r.own = own
	if !own[asBSR.Addr] {
		asBSR = CandidateBSR{}
	}
	if !own[asRP.Addr] {
		asRP = CandidateRP{}
	}
	r.standAsRP(asRP)
	r.standAsBSR(asBSR)
}

// Reset forgets every BSR and RP.
func (r *Router) Reset() {
	for _, z := range r.zones {
		r.clock.Stop(&z.timer)
		z.rps.clear()
		z.setBSR(weight{})
	}
	r.zones = []*zone{r.newZone(netip.Prefix{})}
	r.changed = true
}

// TakeChanged reports whether [Router.BSR] or [Router.Mappings] may have changed since it
// was last called.
func (r *Router) TakeChanged() bool {
	changed := r.changed
	r.changed = false
	return changed
}

// BSR returns the global zone's BSR, which is invalid if there is none.
func (r *Router) BSR() (addr netip.Addr, priority uint8) {
	return r.global().bsr.addr, r.global().bsr.priority
}

// Mappings returns the RP-Sets of all zones.
func (r *Router) Mappings() (mappings []rp.Mapping) {
	for _, z := range r.zones {
		for _, e := range z.rps.entries {
			mappings = append(mappings, rp.Mapping{
				Groups: e.groups.Groups, Bidir: e.groups.Bidir, RP: e.rp.Addr,
				Scope: z.scope, Priority: e.rp.Priority, HashMaskLen: z.hashMaskLen,
			})
		}
	}
	return mappings
}

// ReceiveBootstrap handles a Bootstrap. It calls fromRPFNeighbor to learn whether the
// sender is our RPF neighbour towards the BSR. Its error is an [inet.Drop].
func (r *Router) ReceiveBootstrap(m wire.Bootstrap, fromRPFNeighbor func() bool) error {
	if inet.FamilyOf(m.BSR) != r.family || !inet.IsRoutableSource(m.BSR) {
		return inet.DropBadAddress
	}
	// These fail the checks of §3.1.3, but flooding makes them normal.
	if r.own[m.BSR] || !m.NoForward && !fromRPFNeighbor() {
		return nil
	}
	z := r.zone(r.scopeOf(m))
	if z == nil {
		return inet.DropLimit
	}
	z.receive(m)
	return nil
}

// scopeOf returns an invalid prefix for the global zone.
func (r *Router) scopeOf(m wire.Bootstrap) netip.Prefix {
	if len(m.Ranges) == 0 || !m.Ranges[0].Scoped {
		return netip.Prefix{}
	}
	scope := m.Ranges[0].Groups.Masked()
	if r.family == inet.IPv6 {
		scope, _ = scope.Addr().Prefix(16)
	}
	return scope
}

// zone returns a scope's zone, which may be new. It returns nil if there are too many.
func (r *Router) zone(scope netip.Prefix) *zone {
	for _, z := range r.zones {
		if z.scope == scope {
			return z
		}
	}
	r.zones = slices.DeleteFunc(r.zones, (*zone).abandoned)
	if len(r.zones) >= maxZones {
		return nil
	}
	z := r.newZone(scope)
	r.zones = append(r.zones, z)
	return z
}

// Stored returns the Bootstraps for a new neighbour, which would otherwise wait a period (§3.5).
func (r *Router) Stored() (messages []wire.Bootstrap) {
	for _, z := range r.zones {
		if z.bsr.addr.IsValid() {
			messages = append(messages, wire.Bootstrap{
				NoForward: true, Tag: z.tag, HashMaskLen: z.hashMaskLen, Priority: z.bsr.priority, BSR: z.bsr.addr, Ranges: z.ranges,
			})
		}
	}
	return messages
}

// Restore takes up what an earlier daemon had learnt, as if the Bootstraps had come again.
func (r *Router) Restore(bsr netip.Addr, priority uint8, mappings []rp.Mapping) {
	holdTime := r.global().timeout() * 5 / 4
	messages := map[netip.Prefix]*wire.Bootstrap{{}: {BSR: bsr, Priority: priority}}
	for _, m := range mappings {
		if messages[m.Scope] == nil {
			messages[m.Scope] = &wire.Bootstrap{}
		}
		addMapping(messages[m.Scope], m, wire.RP{Addr: m.RP, Priority: m.Priority, HoldTime: holdTime})
	}
	for _, scope := range slices.SortedFunc(maps.Keys(messages), netip.Prefix.Compare) {
		if z := r.zone(scope); z != nil {
			z.store(*messages[scope])
		}
	}

	z := r.global()
	switch {
	case z.state() == electedBSR:
		for _, e := range z.rps.entries {
			r.asBSR.collected.update(e.groups, e.rp)
		}
		r.originate()
	case z.ourWeight().beats(z.bsr), r.own[z.bsr.addr]:
		z.expire()
	case z.bsr.addr.IsValid():
		r.clock.Start(&z.timer, z.timeout(), z.expire)
	}
}

// addMapping relies on the mappings of one range following each other.
func addMapping(b *wire.Bootstrap, m rp.Mapping, candidate wire.RP) {
	groups := wire.Range{Groups: m.Groups, Bidir: m.Bidir}
	b.HashMaskLen = m.HashMaskLen
	if len(b.Ranges) == 0 || b.Ranges[len(b.Ranges)-1].Range != groups {
		b.Ranges = append(b.Ranges, wire.RangeRPs{Range: groups})
	}
	last := &b.Ranges[len(b.Ranges)-1]
	last.Total++
	last.RPs = append(last.RPs, candidate)
}

func (r *Router) isGroupRange(p netip.Prefix) bool {
	return inet.FamilyOf(p.Addr()) == r.family && p.Masked().Addr().IsMulticast()
}
