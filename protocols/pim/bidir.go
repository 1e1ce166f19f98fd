package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Bidirectional groups: RFC 5015 §3.3, §3.4. The (*,G) route forwards every source.
// It takes packets from the RP's side, and from each link where we are the designated
// forwarder (forwarder.go). It always sends them towards the RP.

// A rendezvous is the address of a bidirectional RP, which need be no router's.
type rendezvous struct {
	*origin

	rootward hop  // its neighbour is not the one to join
	root     bool // we have the address, or a link to it
	contests map[*iface]*contest
	accepted []string // where we are the DF; shared with published states
}

// twoWay reports whether it is the (*,G) route of a bidirectional group.
func (r *route) twoWay() bool { return r.mode == Bidir && r.wildcard }

// rootward reports whether the branch carries senders' packets towards the RP.
func (b *branch) rootward() bool { return b.route.twoWay() && b.iface == b.route.hop.iface }

// hop leads to RPF_DF(RPA). It is the zero hop for an RP that is over the limit.
func (v *rendezvous) hop() hop {
	if v == nil {
		return hop{}
	}
	h := v.rootward
	if c := v.contests[h.iface]; c != nil {
		h.neighbor = h.iface.neighbors[c.df.addr]
	}
	return h
}

func (v *rendezvous) forwardsOn(i *iface) bool {
	return v != nil && v.contests[i] != nil && v.contests[i].acting()
}

// gatherNamed gives the whole group to listeners that name its sources. Their own
// machines filter it.
func (r *route) gatherNamed() {
	for _, b := range r.branches {
		b.named = false
	}
	for _, child := range r.children() {
		for _, b := range child.branches {
			if b.want == engine.Wanted {
				r.branch(b.iface).named = true
			}
		}
	}
}

// rootwardNeeds is what the tree below asks for. Where there are only senders no Join
// brings a request, so the router's own policy stands in.
func (r *route) rootwardNeeds() (all, own wire.Needs) {
	all = r.needs()
	if all.Options() == 0 && r.flow != nil {
		own = wire.Needs{Request: r.qosPolicy().Tidy(), Station: r.origin.config.QoS.Station}
		all = own
	}
	return all, own
}

// reviewRendezvous follows a change of the RPs, the links, or the routes to those RPs.
func (e *Engine) reviewRendezvous() {
	wanted := map[netip.Addr]bool{}
	for _, m := range e.mappings {
		if m.Bidir && len(wanted) < maxRendezvous {
			wanted[m.RP] = true
		}
	}
	for _, addr := range addrset.Keys(e.rendezvous) {
		if v := e.rendezvous[addr]; !wanted[addr] {
			v.holdContests(nil)
			delete(e.rendezvous, addr)
			v.unsettleRoutes()
			v.release()
		}
	}
	for _, addr := range addrset.Keys(wanted) {
		if e.rendezvous[addr] == nil {
			e.rendezvous[addr] = &rendezvous{origin: e.origin(addr), contests: map[*iface]*contest{}}
		}
		e.rendezvous[addr].review()
	}
	e.rendezvousStale = false
}

func (v *rendezvous) review() {
	links := slices.DeleteFunc(v.sortedIfaces(), func(i *iface) bool { return !i.link.Up() })
	before := v.hop()
	best := v.choose(v.addr, nil)
	v.rootward = hop{iface: best.iface, direct: best.direct}
	if at := slices.IndexFunc(links, func(i *iface) bool { return i.link.OnSubnet(v.addr) }); v.path.Local && at >= 0 {
		v.rootward = hop{iface: links[at], direct: true}
	}
	// A phantom RP's subnet may be on a link that has no PIM, such as a dummy one.
	phantom := !v.path.Default && slices.ContainsFunc(v.path.Hops, func(h engine.Hop) bool { return !h.Gateway.IsValid() && v.ifaces[h.Interface] == nil })
	root := v.path.Local || v.rootward.direct || phantom
	if v.rootward.direct { // the RP's link has no DF (§3.5)
		links = slices.DeleteFunc(links, func(i *iface) bool { return i == v.rootward.iface })
	}
	moved := root != v.root
	v.root = root
	v.holdContests(links)
	if moved || v.hop() != before {
		v.unsettleRoutes()
	}
}

func (v *rendezvous) holdContests(links []*iface) {
	for i, c := range v.contests {
		if !slices.Contains(links, i) {
			v.clock.Stop(&c.timer)
			delete(v.contests, i)
			defer v.forwardersChanged()
		}
	}
	for _, i := range links {
		if v.contests[i] == nil {
			v.contests[i] = &contest{iface: i, rendezvous: v}
		}
		v.contests[i].review()
	}
}

func (v *rendezvous) forwardersChanged() {
	v.accepted = nil
	for _, i := range v.sortedIfaces() {
		i.touch()
		if v.forwardsOn(i) {
			v.accepted = append(v.accepted, i.link.Name)
		}
	}
	v.unsettleRoutes()
}
