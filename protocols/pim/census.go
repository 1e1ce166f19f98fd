package pim

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A census is all the last-hop routers of a route: its neighbours' lists, and this
// router. It changes by differences, so a leave costs the same however many stay.
type census struct {
	lhrs    map[netip.Addr]*lhr
	pending []*lhr // whose holders have changed since the last flush
	own     wire.LHR
	state   CensusState
	// remembered says since when each has been listed, until the first flush after a restart.
	remembered map[netip.Addr]engine.Instant

	reported       wire.Summary // what goes upstream
	added, removed []wire.LHR   // to and from that, in this flush
	policy         int          // the version of the settings that chose it

	checkpoint timer.Timer
	// carried is, for (*,G), the octets of sources that are gone, or all once it is.
	carried uint64
}

type lhr struct {
	addr               netip.Addr
	holders, important int
	via                *adjacency // nil for this router
	pending            bool

	published *LHRState
	usage     *Usage   // while it is accounted for, with the channel's octets at the start
	reported  wire.LHR // or zero
}

// count adds one holder's entry, with 1, or takes it out, with -1.
func (c *census) count(entry wire.LHR, sign int, holder *adjacency) {
	l := c.lhrs[entry.Addr]
	if l == nil {
		l = (&lhr{addr: entry.Addr, via: holder})
		if c.lhrs == nil {
			c.lhrs = map[netip.Addr]*lhr{}
		}
		c.lhrs[entry.Addr] = l
	}
	l.holders += sign
	if entry.Important {
		l.important += sign
	}
	c.mark(l)
}

func (c *census) mark(l *lhr) {
	if !l.pending {
		l.pending, c.pending = true, append(c.pending, l)
	}
}

// chooseIdentity returns the address by which other routers know this one.
func (e *Engine) chooseIdentity() netip.Addr {
	if id := e.config.RouterID; !e.config.LHR.Addr.IsValid() && e.family == inet.IPv4 && inet.IsRoutableSource(id) {
		return id
	}
	return cmp.Or(e.config.LHR.Addr, e.lowestAddress())
}

func (e *Engine) lowestAddress() (lowest netip.Addr) {
	for a, own := range e.own {
		if own && inet.IsRoutableSource(a) && (!lowest.IsValid() || a.Less(lowest)) {
			lowest = a
		}
	}
	return lowest
}

// servesListeners does not ask who is the DR, which may have joined us across their link.
func (b *branch) servesListeners() bool {
	return b.listened() && b.forwards() && (!b.rootward() || b.route.hop.direct)
}

func (r *route) takeCensus() {
	e, x := r.origin.Engine, r.extension
	enabled := e.config.LHR.Enabled && !r.deleted && !r.dormant()
	state := CensusState{Taken: enabled, Complete: enabled && !x.overflow.Running()}
	var own wire.LHR
	for b := range r.views() {
		if enabled && b.servesListeners() {
			own = wire.LHR{Addr: e.state.Identity, Important: e.config.LHR.Important}
			state.Complete = state.Complete && own.Addr.IsValid()
		}
		if enabled {
			b.survey(&state)
		}
	}
	for _, a := range x.adjacencies {
		if !enabled {
			a.clearList()
		}
	}
	if own != x.own {
		for sign, entry := range [...]wire.LHR{x.own, own} {
			if entry.Addr.IsValid() {
				x.count(entry, 2*sign-1, nil)
			}
		}
		x.own = own
	}
	if x.policy != e.policy {
		x.policy = e.policy
		e.clock.Stop(&x.checkpoint)
		for _, addr := range addrset.Keys(x.lhrs) {
			x.mark(x.lhrs[addr])
		}
	}
	r.publishLHRs()
	state.Count = len(x.lhrs)
	x.state, x.remembered = state, nil
	if every := e.config.LHR.Checkpoint; every == 0 || len(x.lhrs) == 0 {
		e.clock.Stop(&x.checkpoint)
	} else if !x.checkpoint.Running() {
		r.awaitCheckpoint()
	}
}

// survey counts the lists on a branch that gets the stream, and notes what is unknown.
func (b *branch) survey(state *CensusState) {
	served, heard := b.joined && b.immediate(), false
	for a := range b.adjacencies {
		a.setCounted(served)
		if served && a.plain {
			state.Unknown = append(state.Unknown, Neighbor{b.iface.link.Name, a.neighbor.addr})
		}
		heard, state.Complete = true, state.Complete && (!served || !a.plain && !a.incomplete && !a.doubted)
	}
	// A router without the extension may keep quiet while others join. And those
	// that get a source from the shared tree are in the list of (*,G).
	unasked := b.flooded() && b.route.flow != nil && b.pruning == nil && !b.joined && b.forwards()
	if unasked || served && (!b.iface.allReport || !heard && b.prunePending == nil) || b.joinedAsAny() && b.onSharedTree() {
		state.Complete = false
	}
}

func (r *route) publishLHRs() {
	e, x := r.origin.Engine, r.extension
	if len(x.pending) == 0 {
		return
	}
	octets, read := uint64(0), false
	for _, l := range x.pending {
		l.pending = false
		var next *LHRState
		var report wire.LHR
		if l.holders > 0 {
			next = &LHRState{Since: cmp.Or(x.remembered[l.addr], e.clock.Now()), Important: l.important > 0, Via: r.holderOf(l)}
			if e.config.LHR.reports(r.group, l.addr, next.Important) {
				report = wire.LHR{Addr: l.addr, Important: next.Important}
			}
		} else {
			delete(x.lhrs, l.addr)
		}
		x.report(l, report)
		if accounted := next != nil && e.config.LHR.Checkpoint > 0; accounted != (l.usage != nil) {
			if !read {
				octets, read = r.octets(), true
			}
			if accounted {
				l.usage = &Usage{LHRKey: LHRKey{r.channel(), l.addr}, Interface: next.Via.Interface, Start: e.clock.Now(), Octets: octets}
			}
			e.account(l, octets, !accounted)
		}
		if next != nil && l.published != nil {
			next.Since = l.published.Since
		}
		if same(next, l.published) {
			continue
		}
		l.published = next
		e.out.LHRs = append(e.out.LHRs, engine.Change[LHRKey, LHRState]{Key: LHRKey{r.channel(), l.addr}, State: next})
	}
	x.pending = nil
}

// holderOf keeps to the same neighbour while that still lists the LHR.
func (r *route) holderOf(l *lhr) Neighbor {
	lists := func(a *adjacency) bool {
		return a != nil && a.counted && (a.has(wire.LHR{Addr: l.addr}) || a.has(wire.LHR{Addr: l.addr, Important: true}))
	}
	if l.addr == r.extension.own.Addr {
		l.via = nil
		return Neighbor{}
	}
	if all := r.extension.adjacencies; !lists(l.via) {
		l.via = all[slices.IndexFunc(all, lists)]
	}
	return Neighbor{l.via.neighbor.iface.link.Name, l.via.neighbor.addr}
}

func (c *census) report(l *lhr, next wire.LHR) {
	if next == l.reported {
		return
	}
	if l.reported.Addr.IsValid() {
		c.reported.Tally(l.reported, -1)
		c.removed = append(c.removed, l.reported)
	}
	l.reported = next
	if next.Addr.IsValid() {
		c.reported.Tally(next, 1)
		c.added = append(c.added, next)
	}
}
