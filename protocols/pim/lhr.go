package pim

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/pim/internal/dense"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/lhr"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Last-hop router discovery: which lists count for a route, and whether they are complete.

func lhrPolicy(c LHRConfig) *lhr.Policy {
	return &lhr.Policy{ImportantOnly: c.ImportantOnly, Groups: c.ImportantGroups, LHRs: c.ImportantLHRs, Checkpoint: c.Checkpoint}
}

// updateLHRs merges the lists of the neighbours that get the stream, and adds this router
// if it is an LHR.
func (x *extension) updateLHRs() {
	r := x.route
	t := r.tib()
	if !t.config.LHR.Enabled || r.deleted || r.dormant() {
		for _, a := range x.adjacencies {
			a.lhrs.Clear()
		}
		x.lhrs.SetOwn(wire.LHR{})
		x.lhrs.Update(x, t.lhrPolicy)
		x.lhrSummary = nil
		return
	}

	summary := LHRSummary{Complete: !x.overflow.Running()}
	var own wire.LHR
	for d := range r.interfaces {
		if d.isLastHop() {
			own = wire.LHR{Addr: t.local.identity, Important: t.config.LHR.Important}
			summary.Complete = summary.Complete && own.Addr.IsValid()
		}
		x.mergeListsOn(d, &summary)
	}
	x.lhrs.SetOwn(own)
	x.lhrs.Update(x, t.lhrPolicy)
	summary.Count = x.lhrs.Len()
	x.lhrSummary = &summary
}

// isLastHop does not ask who is the DR, which may have joined us across the listeners' link.
func (d *downstream) isLastHop() bool {
	return d.hasListeners() && d.forwards() && (!d.towardsRP() || d.route.hop.direct)
}

// mergeListsOn merges the lists on one interface if that gets the stream, and notes what
// is unknown there.
func (x *extension) mergeListsOn(d *downstream, summary *LHRSummary) {
	served := d.joined() && d.inImmediateOlist()
	anyJoinKnown := false
	for a := range d.adjacencies {
		anyJoinKnown = true
		if !served {
			x.lhrs.Exclude(a.lhrs)
			continue
		}
		x.lhrs.Include(a.lhrs)
		summary.Complete = summary.Complete && a.lhrs.Complete()
		if a.lhrs.Plain() {
			summary.Unknown = append(summary.Unknown, a.peer.name())
		}
	}

	// A router without the extension may keep quiet while others join.
	silentJoiner := served && (!d.iface.allSendLHRs || !anyJoinKnown && d.join.State() == joinprune.Join)
	floodedUnasked := d.flooded() && x.route.flow != nil && d.prune.State() == dense.NoInfo && !d.joined() && d.forwards()
	// Those that get the source from the shared tree are in the list of (*,G).
	bySharedTree := d.joinedAsAny() && d.inRPTOlist()
	if silentJoiner || floodedUnasked || bySharedTree {
		summary.Complete = false
	}
}

// Clock is for the merged list, as are the next four methods.
func (x *extension) Clock() *timing.Clock { return x.route.tib().clock }

func (x *extension) Group() netip.Addr { return x.route.group }

func (x *extension) Octets() uint64 { return octets(x.route) }

func (x *extension) PublishLHR(addr netip.Addr, s *lhr.State) {
	var state *LHRState
	if s != nil {
		state = &LHRState{Via: Neighbor(s.Via), Since: s.Since, Important: s.Important}
	}
	addChange(&x.route.tib().out.LHRs, LHRKey{x.route.channel(), addr}, state)
}

func (x *extension) Account(u lhr.Usage) {
	out := x.route.tib().out
	key := LHRKey{x.route.channel(), u.LHR}
	out.Usage = append(out.Usage, Usage{LHRKey: key, Interface: u.Interface, Start: u.Start, End: u.End, Octets: u.Octets, Ended: u.Ended})
}

// octets returns what a channel has carried, or for (*,G) the whole group.
func octets(r *route) (sum uint64) {
	if !r.wildcard || r.bidirectional() {
		if r.published == nil { // the dataplane may still have an earlier route's count
			return 0
		}
		return r.tib().kernel.Traffic(r.channel()).Octets
	}
	if !r.deleted {
		for _, source := range r.sources() {
			sum += octets(source)
		}
	}
	return sum + r.extension.pastOctets
}

// keepOctets comes before a route is deleted, while (*,G) can still find its sources.
func (r *route) keepOctets() {
	if all := r.parent(); all != nil && all.extension != nil {
		all.extension.pastOctets += octets(r)
	} else if r.wildcard && r.extension != nil {
		r.extension.pastOctets = octets(r)
	}
}
