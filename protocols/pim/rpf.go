package pim

import (
	"hash/fnv"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// Reverse paths: RPF_interface and MRIB.next_hop of RFC 7761 §4.1.5.

// A hop is a next hop as PIM sees it. The zero hop leads nowhere.
type hop struct {
	iface    *iface
	neighbor *peer // nil if the root is on the link, or the next router speaks no PIM
	direct   bool  // DirectlyConnected(S)
}

// leadsOn reports whether a stream can come that way.
func (h hop) leadsOn() bool { return h.direct || h.neighbor != nil }

// alive reports whether a hop that once led on still does.
func (h hop) alive() bool {
	return h.leadsOn() && h.iface.link.Up() && !h.iface.removed && (h.direct || !h.neighbor.gone)
}

// A root is a source or an RP, with the unicast route to it and the routes whose trees
// grow from it. The (*,G) routes that have no RP share one with the unspecified address.
type root struct {
	tib      *tib
	addr     netip.Addr
	path     engine.Path
	exits    []*exit // one for each interface of the path, its fallbacks and any other detour
	resolved resolution
	epoch    epoch // of that

	// joined holds the (S,G) routes that have joined RPF', and others the rest.
	joined, others slots.Set[*route]
	wildcards      int

	translated bool // see translation.go

	published *SourceState
	changed   bool
}

// An exit files a root under an interface by which its path leaves.
type exit struct {
	root *root
	name string
	slot slots.Slot
}

// Slot is for the interface's set.
func (e *exit) Slot() *slots.Slot { return &e.slot }

// rootTable holds the roots that are in use.
type rootTable struct {
	tib        *tib
	byAddr     map[netip.Addr]*root
	translated map[netip.Addr]*root
	exits      map[string]*slots.Set[*exit]
	changed    []*root
}

func newRootTable(t *tib) rootTable {
	return rootTable{tib: t, byAddr: map[netip.Addr]*root{}, translated: map[netip.Addr]*root{}, exits: map[string]*slots.Set[*exit]{}}
}

// obtain returns a root, which is new if there was none. It must be given a route, or released.
func (t *rootTable) obtain(addr netip.Addr) *root {
	r := t.byAddr[addr]
	if r == nil {
		r = &root{tib: t.tib, addr: addr}
		t.byAddr[addr] = r
		if !addr.IsUnspecified() {
			r.path = t.tib.kernel.Track(addr)
			r.resolve() // even with no path, since it may be a connected source
		}
	}
	return r
}

// release drops a root unless something uses it.
func (t *rootTable) release(r *root) {
	if r.len() == 0 && t.translated[r.addr] == r {
		delete(t.translated, r.addr)
	}
	if r.len() > 0 || t.byAddr[r.addr] != r || t.tib.rpas.byAddr[r.addr] != nil || t.tib.reachability.roots[r.addr] != nil {
		return
	}
	t.file(r, nil)
	delete(t.byAddr, r.addr)
	if !r.addr.IsUnspecified() {
		t.tib.kernel.Untrack(r.addr)
	}
}

// A reversePath is the way to a root, for one group.
type reversePath struct {
	hop      hop
	best     hop  // with no detour
	local    bool // the root is this machine
	attested bool // see [resolution]
}

// peek returns the way to an address that may have no routes.
func (t *rootTable) peek(addr, group netip.Addr) reversePath {
	r := t.obtain(addr)
	defer t.release(r)
	return reversePath{hop: r.choose(group, nil), best: r.chooseBest(group), local: r.path.Local, attested: r.resolved.attested}
}

// file replaces a root's exits.
func (t *rootTable) file(r *root, names []string) {
	if slices.EqualFunc(r.exits, names, func(e *exit, name string) bool { return e.name == name }) {
		return
	}
	for _, e := range r.exits {
		t.exits[e.name].Remove(e)
		if t.exits[e.name].Len() == 0 {
			delete(t.exits, e.name)
		}
	}
	r.exits = nil
	for _, name := range names {
		if t.exits[name] == nil {
			t.exits[name] = &slots.Set[*exit]{}
		}
		e := &exit{root: r, name: name}
		t.exits[name].Add(e)
		r.exits = append(r.exits, e)
	}
}

// via returns the roots whose paths leave by an interface.
func (t *rootTable) via(i *iface) sweep.Cursor[*root] {
	exits := t.exits[i.link.Name]
	if exits == nil {
		exits = &slots.Set[*exit]{}
	}
	next := exits.Cursor()
	return func() (*root, bool) {
		e, more := next()
		if !more {
			return nil, false
		}
		return e.root, true
	}
}

func (r *root) len() int { return r.joined.Len() + r.others.Len() }

func (r *root) add(route *route) {
	route.root = r
	r.others.Add(route)
	if route.wildcard {
		r.wildcards++
	}
}

func (r *root) remove(route *route) {
	r.setOf(route).Remove(route)
	if route.wildcard {
		r.wildcards--
	}
	r.tib.roots.release(r)
}

func (r *root) setOf(route *route) *slots.Set[*route] {
	if route.amongJoined {
		return &r.joined
	}
	return &r.others
}

// noteUpstream follows the upstream machine of one of the root's routes.
func (r *root) noteUpstream(route *route) {
	joined := !route.wildcard && route.upstream.Neighbors()[0] != nil
	if joined || route.amongJoined {
		r.noteChange()
	}
	if joined != route.amongJoined {
		r.setOf(route).Remove(route)
		route.amongJoined = joined
		r.setOf(route).Add(route)
	}
}

// noteChange has the root published by the next flush.
func (r *root) noteChange() {
	if !r.changed {
		r.changed = true
		r.tib.roots.changed = append(r.tib.roots.changed, r)
	}
}

// cursor returns the root's routes. One that changes sets meanwhile has been reviewed, so
// it need not come.
func (r *root) cursor() sweep.Cursor[*route] {
	joined, others := r.joined.Cursor(), r.others.Cursor()
	return func() (*route, bool) {
		if route, more := joined(); more {
			return route, true
		}
		return others()
	}
}

func (r *root) setPath(path engine.Path) {
	if path.Equal(r.path) {
		return
	}
	t := r.tib
	moved := path.Local != r.path.Local || !slices.Equal(path.Hops, r.path.Hops)
	r.path = path
	if t.rpas.byAddr[r.addr] != nil {
		t.rpas.stale = true
	}
	if t.reachability.roots[r.addr] != nil {
		t.reachability.stale = true
	}
	r.resolve()
	if moved {
		t.sweeps.root(r)
	}
}

// refresh resolves the path again if some interface or neighbour may have changed.
func (r *root) refresh() {
	if _, behind := r.tib.sweeps.missed(r.epoch); behind {
		r.resolve()
	}
}

// resolve finds the root's hops again, and sweeps its routes if that concerns them.
func (r *root) resolve() {
	t := r.tib
	old := r.resolved
	r.resolved = resolve(r)
	r.epoch = t.sweeps.epoch
	t.roots.file(r, r.exitNames())

	moved := !slices.Equal(r.resolved.hops, old.hops) || r.resolved.detour != old.detour || r.resolved.attested != old.attested ||
		r.resolved.origin != old.origin
	if moved || r.resolved.metric != old.metric && t.asserts > 0 { // a route uses the metric only to assert
		t.sweeps.root(r)
	}
}

func (r *root) exitNames() (names []string) {
	for _, h := range r.path.Hops {
		names = append(names, h.Interface)
	}
	for _, fallback := range r.path.Fallbacks {
		for _, h := range fallback.Hops {
			names = append(names, h.Interface)
		}
	}
	for _, h := range r.resolved.hops {
		names = append(names, h.iface.link.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// connected reports whether the root is on one of our links.
func (r *root) connected() bool {
	r.refresh()
	return slices.ContainsFunc(r.resolved.best.hops, func(h hop) bool { return h.direct })
}

// choose returns a group's hop. It passes over those on one interface, unless that is nil.
func (r *root) choose(group netip.Addr, avoid *iface) hop {
	r.refresh()
	return r.spread(r.resolved.hops, group, avoid)
}

// chooseBest is [root.choose] with no detour.
func (r *root) chooseBest(group netip.Addr) hop {
	r.refresh()
	return r.spread(r.resolved.best.hops, group, nil)
}

// spread shares equal-cost hops among groups by rendezvous hashing: when a hop comes or
// goes, only the groups that it gains or loses move (RFC 2991 §4).
func (r *root) spread(hops []hop, group netip.Addr, avoid *iface) (best hop) {
	if len(hops) == 1 && avoid == nil {
		return hops[0]
	}
	var highest uint64
	for _, h := range hops {
		key := inet.AppendAddrs(nil, r.addr, group)
		if h.neighbor != nil {
			key = inet.AppendAddrs(key, h.neighbor.Addr)
		}
		// Routers on a LAN agree on its addresses but not on its name. So the name only
		// tells apart links whose neighbours have the same address.
		weight := hash32(key)<<32 | hash32(append(key, h.iface.link.Name...))
		if weight >= highest && h.iface != avoid {
			best = h
			highest = weight
		}
	}
	return best
}

// hash32 returns 32 bits of FNV after a last mix, without which the final octets hardly
// reach the high bits.
func hash32(b []byte) uint64 {
	const odd = 0x9e3779b97f4a7c15
	f := fnv.New64a()
	f.Write(b)
	x := f.Sum64()
	x = (x ^ x>>32) * odd
	return (x ^ x>>29) * odd >> 32
}
