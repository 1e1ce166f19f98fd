package pim

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Going on from an earlier daemon. What it knew is believed for as long as it takes
// to hear it again, and a new generation ID has the neighbours say it at once.

const (
	// rejoinSlack is how long past a period a remembered Join is kept.
	rejoinSlack = 10 * time.Second
	// reassertTime is how long a remembered winner has to show that it still forwards.
	reassertTime = 5 * time.Second
)

// Restore follows the first settings, and comes before the first Flush. No route
// settles until all is in place, so none moves that need not.
func (e *Engine) Restore(now engine.Instant, m Memo, interests []engine.Interest) {
	e.clock.Tick(now)
	won := map[Neighbor]bool{}
	for _, r := range m.Routes {
		for _, b := range r.Branches {
			won[Neighbor{b.Interface, b.Winner}] = true
		}
	}
	for _, i := range e.sortedIfaces() {
		i.restoreNeighbors(m.Interfaces[i.link.Name], won[Neighbor{i.link.Name, i.link.Addr}])
	}
	e.out.Packets = nil // said before we knew the DR
	for _, i := range e.sortedIfaces() {
		i.counters.Sent = Messages{}
		i.sendHello()
	}
	e.restoreZones(m.Global)
	e.settle()
	for _, i := range e.sortedIfaces() {
		i.restoreForwarders(m.Interfaces[i.link.Name].Forwarders)
	}

	e.noteInterests(interests)
	for c, r := range m.Routes {
		if !e.config.Proxied.Contains(c.Group) && (e.find(c) != nil || e.hasRoom(c)) {
			e.route(c).restore(r)
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(m.LHRs), LHRKey.Compare) {
		if r := e.find(key.Channel); r != nil && e.config.LHR.Enabled {
			r.restoreLHR(key.LHR, m.LHRs[key])
		}
	}
	e.settle()
}

func (i *iface) restoreNeighbors(m InterfaceMemo, asserts bool) {
	if !i.speaks() {
		return
	}
	for _, n := range m.Neighbors {
		heard, _ := wire.Decode(inet.Datagram{Src: n.Addr, Dst: wire.AllRouters(i.family), Protocol: inet.PIM, Payload: n.Hello})
		if hello, ok := heard.(wire.Hello); ok {
			i.receiveHello(n.Addr, hello)
			if i.neighbors[n.Addr] != nil {
				i.neighbors[n.Addr].since = n.Since
			}
		}
	}
	if m.Addr != i.link.Addr {
		return
	}
	i.startWaiting()
	if m.DR.IsValid() {
		i.dr, i.reason = m.DR, Adopted
		if m.Elected {
			i.reason = Elected
		}
	}
	i.neighborsChanged()
	if asserts || i.mayFlood() { // a new ID would end them, or our Prunes, and others would forward too
		i.generationID, i.unannounced = m.GenerationID, true
	}
}

// restoreZones hears again the Bootstraps that the mappings came in.
func (e *Engine) restoreZones(m GlobalMemo) {
	messages := map[netip.Prefix]*wire.Bootstrap{{}: {BSR: m.BSR, Priority: m.Priority}}
	for _, mapping := range m.Mappings {
		if messages[mapping.Scope] == nil {
			messages[mapping.Scope] = &wire.Bootstrap{}
		}
		b := messages[mapping.Scope]
		groups := wire.Range{Groups: mapping.Groups, Bidir: mapping.Bidir}
		b.HashMaskLen = mapping.HashMaskLen
		if len(b.Ranges) == 0 || b.Ranges[len(b.Ranges)-1].Range != groups {
			b.Ranges = append(b.Ranges, wire.RangeRPs{Range: groups})
		}
		r := &b.Ranges[len(b.Ranges)-1]
		r.Total, r.RPs = r.Total+1, append(r.RPs, wire.RP{Addr: mapping.RP, Priority: mapping.Priority, HoldTime: e.globalZone().timeout() * 5 / 4})
	}
	for _, scope := range slices.SortedFunc(maps.Keys(messages), netip.Prefix.Compare) {
		if z := e.zone(scope); z != nil {
			z.store(*messages[scope])
		}
	}
	switch z := e.globalZone(); {
	case z.elected():
		for _, l := range z.learnt {
			e.note(&e.offers, l.groups, l.RP, z.offersChanged)
		}
		z.originate()
	case z.candidacy().compare(z.bsr) > 0, e.own[z.bsr.addr]:
		z.expire()
	case z.bsr.addr.IsValid():
		e.clock.Start(&z.timer, z.timeout(), z.expire)
	}
}

// neighbor returns nil if that or its interface is missing.
func (e *Engine) neighbor(n Neighbor) *neighbor {
	if i := e.ifaces[n.Interface]; i != nil {
		return i.neighbors[n.Addr]
	}
	return nil
}

func (r *route) restore(m *RouteMemo) {
	e := r.origin.Engine
	r.unsettle()
	r.endHandover()
	r.since, r.shared = m.Since, m.Shared && !r.wildcard
	if r.wildcard {
		r.followRP()
	}
	if n := e.neighbor(Neighbor{m.Incoming, m.Joined}); n != nil && !r.shared && r.upstream.joined[0] != n {
		r.hop, r.upstream.joined = hop{iface: n.iface, neighbor: n}, [2]*neighbor{n}
		r.sendJoin()
		r.origin.touch()
	}
	if m.Heard && (!r.wildcard || r.twoWay()) && r.flow == nil && e.flows < maxFlows {
		r.startFlow()
		r.flow.keepalive, r.flowing = m.Keepalive, true
		if m.Suppressed {
			r.flow.rp = e.rpOf(r.group)
			r.suppress(e.random(registerProbe))
		}
	}
	for _, b := range m.Branches {
		if i := e.ifaces[b.Interface]; i != nil {
			r.branch(i).restore(b)
		}
	}
	for _, j := range m.Joiners {
		n := e.neighbor(j.Neighbor)
		if n == nil || r.find(n.iface) == nil || !r.find(n.iface).joined || r.adjacency(n) != nil || !n.store(1) {
			continue
		}
		a := r.addAdjacency(n)
		a.needs, a.plain, a.incomplete = wire.Needs{Request: j.Needs, Station: j.Station}, j.Plain, j.Incomplete
		e.clock.Start(&a.expiry, n.iface.rejoinTime(), a.end)
	}
}

func (i *iface) rejoinTime() time.Duration {
	if i.unannounced {
		return i.settings.joinHoldTime()
	}
	return i.settings.JoinPruneInterval + rejoinSlack
}

func (b *branch) restore(m BranchMemo) {
	r, i := b.route, b.iface
	if m.Joined && len(i.neighbors) > 0 && i.admitsJoin(r.channel()) {
		i.receiveJoin(r.channel(), i.rejoinTime())
	}
	if m.Pruned && b.dense() {
		b.startPruning(i.settings.joinHoldTime(), r.unsettle)
	} else if m.Pruned {
		i.receiveSharedPrune(r.channel(), i.rejoinTime())
	}
	if b.pruning != nil {
		i.clock.Stop(&b.pruning.pending)
	}
	if m.Starved && b.reservation() == nil { // so that those that had bandwidth get it first
		r.extend().reservations = append(r.extend().reservations, &reservation{iface: i, notBefore: i.clock.Now().Add(readmission)})
	}
	switch winner := i.neighbors[m.Winner]; {
	case winner != nil:
		// Any winner answers a worse Assert with its own, and so with its metric.
		a := b.startAssert(winner, claim{wire.Metric{RPT: r.wildcard}, winner.addr})
		i.clock.Start(&a.timer, reassertTime, b.endAssert)
		i.send(wire.Assert{Group: r.group, Source: r.source(), Metric: wire.InfiniteMetric()})
	case m.Winner.IsValid() && m.Winner == i.link.Addr:
		r.flowing = true
		b.startAssert(nil, claim{}) // settling finds that to differ from ours, and asserts
	}
}

func (r *route) restoreLHR(addr netip.Addr, m LHRMemo) {
	if n := r.origin.neighbor(m.Via); n != nil && r.adjacency(n) != nil {
		r.adjacency(n).add(wire.LHR{Addr: addr, Important: m.Important})
	}
	x := r.extend()
	if x.remembered == nil {
		x.remembered = map[netip.Addr]engine.Instant{}
	}
	x.remembered[addr] = m.Since
}
