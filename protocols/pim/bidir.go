package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/df"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Bidirectional groups: RFC 5015 §3.3, §3.4. The (*,G) route forwards every source. It
// takes packets from the RP's side, and from each link where we are the designated
// forwarder. It always sends them towards the RP.

// maxRPAs bounds the bidirectional RPs, each of which has an election on every link.
const maxRPAs = 64

// An rpa is the address of a bidirectional RP, which need be no router's.
type rpa struct {
	root      *root
	upstream  hop  // RPF_interface(RPA); it names no neighbour, since the DF is the one to join
	atRoot    bool // we have the address, or are on its link
	elections map[*iface]*df.Election
	dfLinks   []string // where we are the DF; shared with published states

	quietUntil engine.Instant // about loops
}

// rpaTable holds the RPAs of the RP-Set.
type rpaTable struct {
	tib    *tib
	byAddr map[netip.Addr]*rpa
	stale  bool // the RPs, the links or the routes to those RPs have changed
}

func (t *rpaTable) review() {
	wanted := map[netip.Addr]bool{}
	for _, m := range t.tib.rps.Mappings() {
		if m.Bidir && len(wanted) < maxRPAs {
			wanted[m.RP] = true
		}
	}
	for _, addr := range addrset.Keys(t.byAddr) {
		if a := t.byAddr[addr]; !wanted[addr] {
			a.holdElections(nil)
			delete(t.byAddr, addr)
			t.tib.sweeps.root(a.root)
			t.tib.roots.release(a.root)
		}
	}
	for _, addr := range addrset.Keys(wanted) {
		if t.byAddr[addr] == nil {
			t.byAddr[addr] = &rpa{root: t.tib.roots.obtain(addr), elections: map[*iface]*df.Election{}}
		}
		t.byAddr[addr].review()
	}
	t.stale = false
}

// election returns nil if there is none for an RP on an interface.
func (t *rpaTable) election(addr netip.Addr, i *iface) *df.Election {
	if a := t.byAddr[addr]; a != nil {
		return a.elections[i]
	}
	return nil
}

// isDF is I_am_DF(RPA,I).
func (t *rpaTable) isDF(addr netip.Addr, i *iface) bool {
	e := t.election(addr, i)
	return e != nil && e.IsDF()
}

// rpfDF leads to RPF_DF(RPA). It is the zero hop for an RP that is over the limit.
func (t *rpaTable) rpfDF(addr netip.Addr) hop {
	a := t.byAddr[addr]
	if a == nil {
		return hop{}
	}
	h := a.upstream
	if e := a.elections[h.iface]; e != nil {
		h.neighbor = h.iface.peers[e.DF()]
	}
	return h
}

// announceOn tells a link's new neighbour where we are the DF.
func (t *rpaTable) announceOn(i *iface) {
	for _, addr := range addrset.Keys(t.byAddr) {
		if e := t.election(addr, i); e != nil {
			e.Announce()
		}
	}
}

// forwardersOn returns the DF for each RP that has an election on a link.
func (t *rpaTable) forwardersOn(i *iface) (forwarders []Forwarder) {
	for _, addr := range addrset.Keys(t.byAddr) {
		if e := t.election(addr, i); e != nil {
			forwarders = append(forwarders, Forwarder{RP: addr, DF: e.DF()})
		}
	}
	return forwarders
}

func (a *rpa) review() {
	t := a.root.tib
	addr := a.root.addr
	links := slices.DeleteFunc(t.interfaces.sorted(), func(i *iface) bool { return !i.link.Up() })
	previousDF, wasAtRoot := t.rpas.rpfDF(addr), a.atRoot

	best := a.root.chooseBest(addr)
	a.upstream = hop{iface: best.iface, direct: best.direct}
	onSubnet := slices.IndexFunc(links, func(i *iface) bool { return i.link.OnSubnet(addr) })
	if a.root.path.Local && onSubnet >= 0 {
		a.upstream = hop{iface: links[onSubnet], direct: true}
	}
	a.atRoot = a.root.path.Local || a.upstream.direct || a.onLinkWithoutPIM()
	if a.upstream.direct { // the RP's link has no DF (§3.5)
		links = slices.DeleteFunc(links, func(i *iface) bool { return i == a.upstream.iface })
	}
	a.holdElections(links)
	if a.atRoot != wasAtRoot || t.rpas.rpfDF(addr) != previousDF {
		t.sweeps.root(a.root)
	}
}

// onLinkWithoutPIM holds for a phantom RP whose subnet is on a dummy interface or the like.
func (a *rpa) onLinkWithoutPIM() bool {
	path := a.root.path
	return !path.Default && slices.ContainsFunc(path.Hops, func(h engine.Hop) bool {
		return !h.Gateway.IsValid() && a.root.tib.interfaces.byName[h.Interface] == nil
	})
}

// holdElections has elections on exactly some links, and gives each our present metric.
func (a *rpa) holdElections(links []*iface) {
	ended := false
	for i, e := range a.elections {
		if !slices.Contains(links, i) {
			e.Stop()
			delete(a.elections, i)
			ended = true
		}
	}
	for _, i := range links {
		if a.elections[i] == nil {
			a.elections[i] = df.New(i.tib.clock, electionLink{i}, a.root.addr, a.dfChanged)
		}
		a.elections[i].Update(assert.Metric{Metric: a.metricOn(i), Addr: i.link.Addr})
	}
	if ended {
		a.dfChanged()
	}
}

func (a *rpa) metricOn(i *iface) wire.Metric {
	if i == a.upstream.iface || !a.atRoot && a.upstream.iface == nil {
		return df.NoPath()
	}
	if i.tib.config.Drained {
		return lastResort()
	}
	return a.root.resolved.best.metric
}

func (a *rpa) dfChanged() {
	t := a.root.tib
	a.dfLinks = nil
	for _, i := range t.interfaces.sorted() {
		i.touch()
		if e := a.elections[i]; e != nil && e.IsDF() {
			a.dfLinks = append(a.dfLinks, i.link.Name)
		}
	}
	t.sweeps.root(a.root)
}

// receiveElection ignores an RP that we have not heard of yet. The DF will tell us again.
func (p *peer) receiveElection(m wire.Election) {
	if e := p.iface.tib.rpas.election(m.RP, p.iface); e != nil {
		e.Receive(p.Addr, m)
	}
}

// gatherSourceListeners gives a whole bidirectional group to the listeners that name its
// sources. Their own machines filter it.
func gatherSourceListeners(all *route) {
	for _, d := range all.downstream {
		d.sourceListeners = false
	}
	for _, r := range all.sources() {
		for _, d := range r.downstream {
			if d.want == engine.Wanted && !d.iface.removed {
				all.obtainOn(d.iface).sourceListeners = true
			}
		}
	}
}

// electionLink is the [df.Link] of an interface.
type electionLink struct{ iface *iface }

func (l electionLink) SendElection(m wire.Election)    { l.iface.send(m) }
func (l electionLink) IsNeighbor(addr netip.Addr) bool { return l.iface.peers[addr] != nil }
func (l electionLink) HasNeighbors() bool              { return len(l.iface.peers) > 0 }
func (l electionLink) Passive() bool                   { return l.iface.settings.Passive }
func (l electionLink) HelloInterval() time.Duration    { return l.iface.settings.HelloInterval }
func (l electionLink) HelloHoldTime() time.Duration    { return l.iface.settings.helloHoldTime() }
