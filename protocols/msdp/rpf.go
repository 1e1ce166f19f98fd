package msdp

// Peer-RPF: RFC 3618 §10. It accepts each RP's Source-Actives from one peer alone, so that
// flooding ends. The kernel's routes do not say which BGP neighbour sent them, nor which
// autonomous systems they cross. So rules (iii) and (iv) have a stand-in, which comes last.

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A route is asked for when it is needed, and remembered briefly. Peers name the RPs, so
// tracking those would let them fill the driver's tables.
const (
	pathLifetime = time.Second
	maxPaths     = 4096
)

// An rpfCheck chooses RPF peers.
type rpfCheck struct {
	kernel engine.Kernel
	clock  *timer.Clock
	config *Config
	peers  *peerTable

	paths   map[netip.Addr]engine.Path
	expires engine.Instant // all of those
}

// check reports whether an RP's Source-Active is to be accepted from a peer, and by which rule.
func (r *rpfCheck) check(from *peer, rp netip.Addr) (_ Rule, accepted bool) {
	switch {
	case rp == r.config.Originator: // it is our own, come back
		return 0, false
	case from.config.MeshGroup != "":
		return MeshMember, true
	case len(r.peers.enabled) == 1:
		return OnlyPeer, true
	}
	chosen, rule := r.rpfPeer(rp)
	return rule, chosen == from
}

// rpfPeer returns nil if there is none. Of several that a rule finds, the highest address wins.
func (r *rpfCheck) rpfPeer(rp netip.Addr) (*peer, Rule) {
	if p := r.peers.byAddr[rp]; p != nil && p.isEstablished() {
		return p, PeerIsRP
	}
	path := r.pathTo(rp)
	if path.Local { // our own again, from a time or a router with no originator's address
		return nil, 0
	}
	if p := r.first(func(p *peer) bool { return hasGateway(path, p.addr) }); p != nil {
		return p, PeerIsNextHop
	}
	if p := r.staticPeer(rp); p != nil {
		return p, StaticPeer
	}
	return r.first(func(p *peer) bool { return shareHop(path, r.pathTo(p.addr)) }), SameNextHop
}

// first returns the highest peer that matches, of those that are eligible.
func (r *rpfCheck) first(matches func(*peer) bool) *peer {
	for _, p := range r.peers.enabled {
		if p.isEstablished() && matches(p) {
			return p
		}
	}
	return nil
}

// staticPeer takes the longest match.
func (r *rpfCheck) staticPeer(rp netip.Addr) (best *peer) {
	longest := -1
	for _, p := range r.peers.enabled {
		for _, prefix := range p.config.StaticRPF {
			if p.isEstablished() && prefix.Contains(rp) && prefix.Bits() > longest {
				best = p
				longest = prefix.Bits()
			}
		}
	}
	return best
}

func hasGateway(path engine.Path, gateway netip.Addr) bool {
	return slices.ContainsFunc(path.Hops, func(h engine.Hop) bool { return h.Gateway == gateway })
}

func shareHop(a, b engine.Path) bool {
	return slices.ContainsFunc(a.Hops, func(h engine.Hop) bool { return slices.Contains(b.Hops, h) })
}

// findBoundaries follows the routes to the peers.
func (r *rpfCheck) findBoundaries() {
	for _, p := range r.peers.enabled {
		p.boundaries = p.boundaries[:0]
		if len(r.config.Boundaries) == 0 {
			continue
		}
		for _, hop := range r.pathTo(p.addr).Hops {
			p.boundaries = append(p.boundaries, r.config.Boundaries[hop.Interface])
		}
	}
}

func (r *rpfCheck) pathTo(addr netip.Addr) engine.Path {
	if r.clock.Now() >= r.expires || len(r.paths) >= maxPaths {
		r.paths = map[netip.Addr]engine.Path{}
		r.expires = r.clock.Now().Add(pathLifetime)
	}
	path, known := r.paths[addr]
	if !known {
		path = r.kernel.Track(addr)
		r.kernel.Untrack(addr)
		r.paths[addr] = path
	}
	return path
}
