package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Receiving (*,G) and (S,G) Joins and Prunes: RFC 7761 §4.5.1, §4.5.2.

func (i *iface) receiveJoinPrune(from *neighbor, m wire.JoinPrune) {
	// A point-to-point neighbour may not know our address (§4.5).
	if !i.link.Owns(m.Upstream) && !m.Upstream.IsUnspecified() {
		i.overhear(m)
		return
	}
	var refused []inet.Drop // counted once per message
	var wildcards []netip.Addr
	for _, set := range m.Groups {
		for n, s := range slices.Concat(set.Joins, set.Prunes) {
			join := n < len(set.Joins)
			if err := i.receiveEntry(from, set.Group, s, join, m.HoldTime); err != nil {
				refused = append(refused, engine.DropReason(err))
			} else if join && s.Wildcard {
				wildcards = append(wildcards, set.Group.Addr())
			}
		}
	}
	slices.SortFunc(wildcards, netip.Addr.Compare)
	for _, group := range slices.Compact(wildcards) {
		i.endUnrepeatedPrunes(group)
	}
	slices.Sort(refused)
	for _, reason := range slices.Compact(refused) {
		i.drop(from.addr, reason)
	}
}

func (i *iface) receiveEntry(from *neighbor, groups netip.Prefix, s wire.Source, join bool, holdTime time.Duration) error {
	c, allowed := channelOf(groups.Addr(), s), true
	dense := i.floodsGroup(c.Group)
	switch sharedPrune := s.RPT && !s.Wildcard; {
	case !groups.IsSingleIP() || s.Wildcard && !s.RPT:
		return inet.DropUnsupported
	case !i.routable(inet.Channel{Source: s.Addr, Group: c.Group}):
		return inet.DropBadAddress
	case !s.Wildcard && i.modeOf(c.Group) == Bidir, s.RPT && dense:
		return inet.DropUnsupported
	case sharedPrune && join:
		i.find(c).find(i).endPruning()
	case sharedPrune:
		allowed = i.receiveSharedPrune(c, holdTime)
	case !join && from.asksForList(s):
		i.find(c).resendList(from)
	case !join:
		i.find(c).adjacency(from).end()
		if r := i.find(c); dense && r != nil {
			r.branch(i).hearDensePrune(holdTime)
		} else {
			i.receivePrune(c)
		}
	case s.Wildcard && s.Addr != i.rpOf(c.Group):
		return inet.DropWrongRP
	case !i.admitsJoin(c):
		return inet.DropFiltered
	case dense && from.common() == wire.Extensions{}:
		i.find(c).find(i).hearJoin()
	default:
		allowed = i.receiveJoin(c, holdTime)
		if allowed {
			// The stream must not depend on its attributes, so the Join stands without them.
			if err := i.find(c).hearAttributes(from, s.Attributes, holdTime); err != nil {
				i.drop(from.addr, engine.DropReason(err))
			}
		}
	}
	if !allowed {
		return inet.DropLimit
	}
	return nil
}

func (i *iface) admitsJoin(c inet.Channel) bool {
	return i.settings.JoinGroups.Admits(c.Group) && (c.IsAnySource() || i.settings.JoinSources.Admits(c.Source))
}

// receiveJoin reports whether the limits allowed it.
func (i *iface) receiveJoin(c inet.Channel, holdTime time.Duration) bool {
	r := i.find(c)
	b := r.find(i)
	if b == nil || !b.joined {
		newGroup := !i.joinedIn(c.Group)
		if r == nil && !i.hasRoom(c) || newGroup && i.settings.MaxGroups > 0 && i.joinedGroups >= i.settings.MaxGroups {
			return false
		}
		if newGroup {
			i.joinedGroups++
		}
		b = i.route(c).branch(i)
		b.joined = true
		b.route.unsettle()
	}
	b.cancelPrune()
	if !i.clock.Longer(&b.expiry, holdTime) {
		i.hold(&b.expiry, holdTime, b.endJoin)
	}
	b.hearJoin()
	return true
}

// hearJoin allows for a sender that has missed an Assert (§4.6.1).
func (b *branch) hearJoin() {
	switch {
	case b == nil:
	case b.dense():
		b.endPruning()
		b.remindOfAssert()
	case b.role() == AssertLoser:
		b.endAssert()
	}
}

func (i *iface) joinedIn(group netip.Addr) bool {
	return slices.ContainsFunc(i.groups.Get(group), func(r *route) bool {
		b := r.find(i)
		return b != nil && b.joined
	})
}

func (i *iface) receivePrune(c inet.Channel) {
	switch b := i.find(c).find(i); {
	case b == nil || !b.joined || b.prunePending != nil:
	case len(i.neighbors) == 1:
		b.endJoin()
	default: // give the others time to override it
		propagation, override := i.pruneDelay()
		b.prunePending = &timer.Timer{}
		i.clock.Start(b.prunePending, propagation+override, func() {
			b.endJoin()
			i.request(i.link.Addr, b.route.request(true)) // the PruneEcho
		})
	}
}

func (b *branch) cancelPrune() {
	if b.prunePending != nil {
		b.iface.clock.Stop(b.prunePending)
		b.prunePending = nil
	}
}

// endJoin enters the state NoInfo.
func (b *branch) endJoin() {
	b.route.unsettle()
	if !b.joined {
		return
	}
	b.joined = false
	b.cancelPrune()
	b.iface.clock.Stop(&b.expiry)
	for a := range b.adjacencies {
		a.end()
	}
	if !b.iface.joinedIn(b.route.group) {
		b.iface.joinedGroups--
	}
}
