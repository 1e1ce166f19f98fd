package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/pim/internal/anycast"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A reachability follows the unicast routes to other RPs: to all of them if unreachable ones
// are to be skipped, and to the other members of our anycast sets.
type reachability struct {
	tib     *tib
	roots   map[netip.Addr]*root
	anycast *anycast.Agent
	stale   bool // the RPs, the settings or the routes to those addresses have changed
}

func newReachability(t *tib) reachability {
	return reachability{tib: t, anycast: anycast.NewAgent(t.family, t.clock, anycastActions{t.out, t})}
}

func (w *reachability) review() {
	t := w.tib
	old := w.roots
	w.roots = map[netip.Addr]*root{}

	var unreachable []netip.Addr
	for _, m := range t.rps.Mappings() {
		if t.config.SkipUnreachableRPs && !w.reaches(m.RP) {
			unreachable = append(unreachable, m.RP)
		}
	}
	unreachable = addrset.Of(unreachable)
	if affected := t.rps.SetUnreachable(unreachable); len(affected) > 0 {
		t.rpas.stale = true
		t.sweeps.anySourceGroups(affected...)
	}
	if !slices.Equal(unreachable, t.out.globalState.UnreachableRPs) {
		t.out.global().UnreachableRPs = unreachable
	}
	w.anycast.SetPeers(w.anycastPeers())

	for _, root := range old {
		t.roots.release(root)
	}
	w.stale = false
}

func (w *reachability) anycastPeers() (reached []anycast.Peer) {
	for _, static := range w.tib.config.StaticRPs {
		self, peers := w.tib.rps.Anycast(static.Addr)
		for _, addr := range peers {
			if w.reaches(addr) {
				reached = append(reached, anycast.Peer{RP: static.Addr, Self: self, Addr: addr})
			}
		}
	}
	return reached
}

// reaches reports whether there is a route to an address, and follows that until the next review.
func (w *reachability) reaches(addr netip.Addr) bool {
	root := w.tib.roots.obtain(addr)
	w.roots[addr] = root
	return root.path.Local || len(root.path.Hops) > 0
}

// expectsRegisters reports whether a DR may rightly take one of our addresses for an RP
// before we do. Routers that skip unreachable RPs each change their minds with their own
// routes, and a Register-Stop would silence the DR for a minute.
func (w *reachability) expectsRegisters(addr netip.Addr) bool {
	config := w.tib.config
	return config.SkipUnreachableRPs && (w.roots[addr] != nil || addr == config.CandidateRP.Addr)
}

// anycastActions is the [anycast.Owner] of an engine.
type anycastActions struct {
	*output

	tib *tib
}

func (a anycastActions) SendSources(to anycast.Peer) {
	sweeps := &a.tib.sweeps
	sweeps.queue.Add(sweepKey{kind: ofActiveSources, peer: to}, func() sweep.Step {
		return sweep.Each(sweeps.routesIn(a.tib.family.AllGroups(), true), func(r *route) {
			if r.flow != nil && !r.cutOff() && !a.tib.msdp.isForeign(r) && r.mode == Sparse && r.rp() == to.RP {
				a.tib.sendRegister(to.Self, to.Addr, wire.NullRegister(r.channel()))
			}
		})
	})
}
