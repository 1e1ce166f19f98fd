package pim

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/share"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Going on from an earlier daemon. What that knew is kept for as long as it takes to hear
// it again, and a new generation ID has the neighbours repeat their Joins at once.

const (
	// rejoinSlack is how long past a period a restored Join is kept.
	rejoinSlack = 10 * time.Second
	// refreshDelay keeps the Join Timers from running while the driver's time stands still.
	refreshDelay = time.Microsecond
	// reassertTime is how long a restored Assert winner has to show that it still forwards.
	reassertTime = 5 * time.Second
)

// Restore goes on from an earlier engine's memo. Call it after the first settings and
// before the first Flush, in place of the first [Engine.SetInterests]. No route is reviewed
// until all are in place, so none moves that need not. Their output then comes in slices.
func (e *Engine) Restore(now engine.Instant, m Memo, interests []engine.Interest) {
	e.clock.Tick(now)
	r := restorer{tib: e.tib, keptGenerationID: map[*iface]bool{}}
	r.restoreInterfaces(m)

	var mappings []rp.Mapping
	for _, mapping := range m.Global.Mappings {
		mappings = append(mappings, rp.Mapping(mapping))
	}
	e.bsr.Restore(m.Global.BSR, m.Global.Priority, mappings)
	e.finishEvent()
	r.restoreForwarders(m)

	e.tib.noteInterests(interests)
	for c, memo := range m.Routes {
		if !e.tib.leftToOthers(c.Group) && e.tib.admits(c, nil) {
			r.restoreRoute(e.tib.obtain(c), memo)
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(m.LHRs), LHRKey.Compare) {
		r.restoreLHR(key, m.LHRs[key])
	}
	e.tib.publisher.restoring = true
	e.finishEvent()
}

type restorer struct {
	tib *tib
	// keptGenerationID holds the links whose neighbours do not know that we have restarted.
	keptGenerationID map[*iface]bool
}

func (s *restorer) restoreInterfaces(m Memo) {
	winners := map[Neighbor]bool{}
	for _, r := range m.Routes {
		for _, d := range r.Downstream {
			winners[Neighbor{d.Interface, d.Winner}] = true
		}
	}
	interfaces := s.tib.interfaces.sorted()
	for _, i := range interfaces {
		if i.hello.Speaks() {
			s.restoreInterface(i, m.Interfaces[i.link.Name], winners[Neighbor{i.link.Name, i.link.Addr}])
		}
	}
	// The Hellos so far were made before we knew the DR.
	s.tib.out.Packets = nil
	for _, i := range interfaces {
		i.counters.Sent = Messages{}
		i.hello.SendHello()
	}
}

func (s *restorer) restoreInterface(i *iface, m InterfaceMemo, wonAsserts bool) {
	for _, n := range m.Neighbors {
		decoded, _ := wire.Decode(inet.Datagram{Src: n.Addr, Dst: wire.AllRouters(s.tib.family), Protocol: inet.PIM, Payload: n.Hello})
		if hello, ok := decoded.(wire.Hello); ok {
			_ = i.hello.ReceiveHello(n.Addr, hello) // the settings may no longer allow the neighbour
		}
		if p := i.peers[n.Addr]; p != nil {
			p.Since = n.Since
		}
	}
	if m.Addr != i.link.Addr {
		return
	}
	switch {
	case !m.DR.IsValid():
		i.hello.RestoreDR(m.DR, neighbor.Waiting)
	case m.Elected:
		i.hello.RestoreDR(m.DR, neighbor.Elected)
	default:
		i.hello.RestoreDR(m.DR, neighbor.Adopted)
	}
	// A new ID would end our Asserts and our dense Prunes, and others would forward too.
	if wonAsserts || i.mayFlood() {
		i.hello.KeepGenerationID(m.GenerationID)
		s.keptGenerationID[i] = true
	}
}

func (s *restorer) restoreForwarders(m Memo) {
	for _, i := range s.tib.interfaces.sorted() {
		for _, f := range m.Interfaces[i.link.Name].Forwarders {
			if election := s.tib.rpas.election(f.RP, i); election != nil {
				election.Restore(f.DF)
			}
		}
	}
}

// peer returns nil if that or its interface is missing.
func (s *restorer) peer(n Neighbor) *peer {
	if i := s.tib.interfaces.byName[n.Interface]; i != nil {
		return i.peers[n.Addr]
	}
	return nil
}

// holdTime is how long the neighbours on a link have to repeat their Joins.
func (s *restorer) holdTime(i *iface) time.Duration {
	if s.keptGenerationID[i] {
		return i.settings.joinHoldTime()
	}
	return i.settings.JoinPruneInterval + rejoinSlack
}

func (s *restorer) restoreRoute(r *route, m *RouteMemo) {
	r.mark()
	r.since = m.Since
	r.sptBit = !m.SharedTree && !r.wildcard
	if p := s.peer(Neighbor{m.Incoming, m.Joined}); p != nil && !r.onRPT() {
		s.restoreUpstream(r, p)
	}
	if m.Active && (!r.wildcard || r.bidirectional()) && r.flow == nil && share.Admits(maxFlows, s.tib.flows, 0) {
		startFlow(r, cmp.Or(s.tib.interfaces.byName[m.Incoming], s.tib.tunnel))
		s.tib.msdp.restoreFlow(r.flow, m.Registered)
		r.flow.registeredBy = m.RegisteredBy
		r.flow.keepalive = m.Keepalive || m.RegisteredBy.IsValid() // unless the source is cut off
		r.flow.followRegisterPolicy()
		r.hadData = true
		if m.Suppressed && r.rp().IsValid() {
			r.flow.register.RestorePrune(r.flow, r.rp())
		}
	}
	for _, memo := range m.Downstream {
		if i := s.tib.interfaces.byName[memo.Interface]; i != nil {
			s.restoreDownstream(r.obtainOn(i), memo)
		}
	}
	for _, memo := range m.Adjacencies {
		s.restoreAdjacency(r, memo)
	}
}

// restoreUpstream leaves a plain Join to the Join Timer, so that a million go out in slices, as
// their refreshes do. The neighbour has them already. Grafts and attributes are sent with the restored routes.
func (s *restorer) restoreUpstream(r *route, p *peer) {
	r.hop = hop{iface: p.iface, neighbor: p}
	if r.flood != nil || s.tib.config.anyExtension() {
		r.upstream.Update(r.upstreamActions(), joinprune.Neighbors[*peer]{p})
		return
	}
	r.upstream.Restore(r.upstreamActions(), p, refreshDelay)
}

func (s *restorer) restoreDownstream(d *downstream, m DownstreamMemo) {
	r, i := d.route, d.iface
	if m.Joined && len(i.peers) > 0 && i.admitsJoin(r.channel()) {
		i.join(r.channel(), s.holdTime(i))
	}
	switch {
	case !m.Pruned:
	case d.dense():
		d.prune.Restore(d, i.settings.joinHoldTime())
	default: // the review ends it if (*,G) is not joined
		d.rpt.Restore(d, s.holdTime(i))
	}
	if m.Starved && d.reservation() == nil {
		d.addReservation().Defer(s.tib.clock.Now())
	}
	switch {
	case i.peers[m.Winner] != nil:
		d.assert.RestoreLoser(d, m.Winner, reassertTime)
	case m.Winner.IsValid() && m.Winner == i.link.Addr:
		r.hadData = true
		d.assert.RestoreWinner(d)
	}
	switch {
	case m.TakenOver:
		d.backup.TakeOver(backupActions{d}, true, wire.InfiniteMetric())
	case m.Armed:
		d.backup.Arm(backupActions{d})
	case m.HandingOver:
		d.backup.HandOver(backupActions{d}, i.handoverTime())
	}
}

func (s *restorer) restoreAdjacency(r *route, m AdjacencyMemo) {
	p := s.peer(m.Neighbor)
	if p == nil || r.extension.adjacency(p) != nil {
		return
	}
	if d := r.on(p.iface); d == nil || !d.joined() {
		return
	}
	a := extend(r).addAdjacency(p)
	if a == nil {
		return
	}
	a.needs = wire.Needs{Request: m.Needs, Station: m.Station}
	a.lhrs.Restore(m.Plain, m.Incomplete)
	s.tib.clock.Start(&a.expiry, s.holdTime(p.iface), a.end)
}

func (s *restorer) restoreLHR(key LHRKey, m LHRMemo) {
	r := s.tib.find(key.Channel)
	if r == nil || !s.tib.config.LHR.Enabled {
		return
	}
	x := extend(r)
	x.lhrs.Restore(key.LHR, m.Since)
	p := s.peer(m.Via)
	if p == nil {
		return
	}
	if a := x.adjacency(p); a != nil {
		a.lhrs.Add(wire.LHR{Addr: key.LHR, Important: m.Important})
	}
}
