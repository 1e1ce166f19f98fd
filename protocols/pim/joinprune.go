package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Receiving Join/Prune messages: RFC 7761 §4.5. Those that are addressed to us drive the
// downstream machines, and those between other routers the upstream ones.

// channelOf returns the route that an entry of a group's list concerns.
func channelOf(group netip.Addr, s wire.Source) inet.Channel {
	if s.Wildcard {
		return inet.AnySource(group)
	}
	return inet.Channel{Source: s.Addr, Group: group}
}

func (p *peer) receiveJoinPrune(m wire.JoinPrune) {
	// A point-to-point neighbour may not know our address.
	if !p.iface.link.Owns(m.Upstream) && !m.Upstream.IsUnspecified() {
		p.iface.overhear(m)
		if winner := p.iface.peerAt(m.Upstream); winner != nil && p.iface.settings.Standby {
			(&joinPruneMessage{from: p, holdTime: m.HoldTime, winner: winner}).read(m.Groups)
		}
		return
	}
	(&joinPruneMessage{from: p, holdTime: m.HoldTime}).read(m.Groups)
}

// A joinPruneMessage is one that is addressed to us, while it is being read.
type joinPruneMessage struct {
	from     *peer
	holdTime time.Duration
	// winner is set if the message is really for that neighbour, whose standby we are.
	winner *peer

	joinedGroups []netip.Addr // those whose (*,G) it has joined
	refusals     []inet.Drop  // each is counted once
}

func (m *joinPruneMessage) read(groups []wire.GroupSet) {
	for _, set := range groups {
		for _, s := range set.Joins {
			m.receive(set.Group, s, m.receiveJoin)
		}
		for _, s := range set.Prunes {
			m.receive(set.Group, s, m.receivePrune)
		}
	}
	m.end()
}

// receive checks an entry, and hands it on.
func (m *joinPruneMessage) receive(groups netip.Prefix, s wire.Source, handle func(inet.Channel, wire.Source) error) {
	c := channelOf(groups.Addr(), s)
	if m.from.iface.tib.leftToAutoRP(c.Group) { // other routers join and prune these, which is no fault
		return
	}
	if m.winner != nil && !m.from.iface.standsByFor(m.winner, c) {
		return
	}
	err := m.check(groups, s)
	if err == nil {
		m.from.iface.tib.freshen(c)
		err = handle(c, s)
	}
	if err != nil && !slices.Contains(m.refusals, engine.DropReason(err)) {
		m.refusals = append(m.refusals, engine.DropReason(err))
	}
}

func (m *joinPruneMessage) check(groups netip.Prefix, s wire.Source) error {
	i := m.from.iface
	group := groups.Addr()
	switch {
	case !groups.IsSingleIP(), s.Wildcard && !s.RPT:
		return inet.DropUnsupported
	case !i.tib.routable(inet.Channel{Source: s.Addr, Group: group}):
		return inet.DropBadAddress
	case !s.Wildcard && i.tib.modeOf(group) == Bidir: // it has only the shared tree
		return inet.DropUnsupported
	case s.RPT && i.floods(group): // it has no shared tree
		return inet.DropUnsupported
	}
	return nil
}

func (m *joinPruneMessage) receiveJoin(c inet.Channel, s wire.Source) error {
	i := m.from.iface
	t := i.tib
	switch {
	case s.RPT && !s.Wildcard:
		if d := t.findOn(c, i); d != nil {
			d.rpt.ReceiveJoin(d)
		}
		return nil
		// Where unreachable RPs are skipped, the neighbour may only be ahead of us.
	case s.Wildcard && s.Addr != t.rps.Of(c.Group) && !t.config.SkipUnreachableRPs:
		return inet.DropWrongRP
	case i.boundary().Stops(c, forwarding.Outbound):
		t.out.countStop(i.link.Name, forwarding.Join, forwarding.Inbound)
		i.ignored = true
		return nil
	case !i.admitsJoin(c):
		return inet.DropFiltered
	case i.floods(c.Group) && !m.from.hasExtension(): // it only undoes a Prune
		if d := t.findOn(c, i); d != nil {
			d.heedJoin()
		}
		return nil
	}

	d := i.join(c, m.holdTime)
	if d == nil {
		return inet.DropLimit
	}
	if m.winner == nil {
		d.heedJoin()
	}
	if s.Wildcard {
		m.joinedGroup(c.Group)
	}
	// The stream must not depend on its attributes, so the Join stands without them.
	if err := receiveAttributes(d.route, m.from, s.Attributes, m.holdTime); err != nil {
		i.drop(m.from.Addr, engine.DropReason(err))
	}
	return nil
}

// join gives a Join to a channel's downstream machine. It returns nil if the limits forbid that.
func (i *iface) join(c inet.Channel, holdTime time.Duration) *downstream {
	d := i.tib.findOn(c, i)
	if d == nil || !d.joined() {
		full := i.settings.MaxGroups > 0 && i.joinedGroups >= i.settings.MaxGroups
		if !i.tib.admits(c, i) || full && !i.joinedInGroup(c.Group, nil) {
			return nil
		}
		d = i.tib.obtain(c).obtainOn(i)
	}
	d.join.ReceiveJoin(d, holdTime)
	return d
}

// heedJoin is what a Join does to the other machines of its interface.
func (d *downstream) heedJoin() {
	if d.dense() {
		d.prune.Clear(d)
		d.remindOfAssert()
	} else {
		d.assert.ReceiveJoin(d)
	}
}

// joinedGroup tells a group's (S,G,rpt) machines of a (*,G) Join, once per message.
func (m *joinPruneMessage) joinedGroup(group netip.Addr) {
	routes := m.from.iface.tib.groups.Get(group)
	if len(routes) == 1 || slices.Contains(m.joinedGroups, group) {
		return
	}
	m.joinedGroups = append(m.joinedGroups, group)
	for _, r := range routes {
		if d := r.on(m.from.iface); d != nil {
			d.rpt.ReceiveWildcardJoin()
		}
	}
}

func (m *joinPruneMessage) receivePrune(c inet.Channel, s wire.Source) error {
	i := m.from.iface
	if s.RPT && !s.Wildcard {
		d, err := i.obtainForRPTPrune(c)
		if d != nil {
			d.rpt.ReceivePrune(d, m.holdTime)
		}
		return err
	}
	r := i.tib.find(c)
	if r == nil {
		return nil
	}
	if m.from.requestsList(s) {
		resendList(r, m.from)
		return nil
	}
	if a := r.extension.adjacency(m.from); a != nil {
		a.end()
	}
	if i.floods(c.Group) {
		r.obtainOn(i).receiveDensePrune(m.holdTime)
	} else if d := r.on(i); d != nil {
		d.join.ReceivePrune(d)
	}
	return nil
}

// obtainForRPTPrune returns no state if there is no (*,G) Join to prune the source from.
func (i *iface) obtainForRPTPrune(c inet.Channel) (d *downstream, err error) {
	all := i.tib.findOn(inet.AnySource(c.Group), i)
	switch {
	case all == nil || !all.joined():
	case i.tib.admits(c, i):
		d = i.tib.obtain(c).obtainOn(i)
	default:
		err = inet.DropLimit
	}
	return d, err
}

// end is the event "End of Message".
func (m *joinPruneMessage) end() {
	i := m.from.iface
	for _, group := range m.joinedGroups {
		for _, r := range i.tib.groups.Get(group) {
			if d := r.on(i); d != nil {
				d.rpt.EndOfMessage(d)
			}
		}
	}
	slices.Sort(m.refusals)
	for _, reason := range m.refusals {
		i.drop(m.from.Addr, reason)
	}
}

// overhear handles a message between other routers. Their Join makes ours needless, and
// their Prune must be overridden. All its entries get the same delays, so that our answers
// share messages.
func (i *iface) overhear(m wire.JoinPrune) {
	target := i.peerAt(m.Upstream)
	if target == nil {
		return
	}
	period := i.settings.JoinPruneInterval
	suppressed := period*11/10 + i.tib.clock.Random(period*3/10)
	override := i.hello.OverrideDelay()
	for _, set := range m.Groups {
		for _, s := range set.Joins {
			target.seeJoin(set.Group.Addr(), s, min(suppressed, m.HoldTime))
		}
		for _, s := range set.Prunes {
			target.seePrune(set.Group.Addr(), s, override)
		}
	}
}

// seeJoin handles another router's Join to this neighbour.
func (p *peer) seeJoin(group netip.Addr, s wire.Source, suppress time.Duration) {
	r := p.iface.tib.find(channelOf(group, s))
	if r == nil || s.Wildcard != s.RPT || r.upstream.Neighbors() != (joinprune.Neighbors[*peer]{p}) {
		return
	}
	// The upstream router must hear from each neighbour if any has attributes.
	if len(s.Attributes) > 0 || r.extension.sentTo(p).hasAttributes() || p.Extensions != (wire.Extensions{}) {
		return
	}
	if r.flood != nil && r.denseOn(p.iface) {
		r.flood.graft.SeeJoin()
	} else {
		r.upstream.Suppress(r.upstreamActions(), suppress)
	}
}

// seePrune handles another router's Prune to this neighbour.
func (p *peer) seePrune(group netip.Addr, s wire.Source, delay time.Duration) {
	t := p.iface.tib
	override := func(r *route) {
		if r != nil && r.upstream.Neighbors().Has(p) {
			r.upstream.Override(r.upstreamActions(), delay)
		}
	}
	if s.Wildcard {
		for _, r := range t.groups.Get(group) {
			override(r)
		}
		return
	}
	r := t.find(channelOf(group, s))
	override(r)
	// Our (*,G) Join overrides an (S,G,rpt) Prune that it does not repeat.
	if r == nil || !r.rptPruneDesired(p) {
		override(t.find(inet.AnySource(group)))
	}
}
