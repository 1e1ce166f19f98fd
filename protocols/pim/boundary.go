package pim

import (
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Boundaries: RFC 2365 §5. The dataplane stops the packets. Here a boundary keeps Joins,
// Registers and RP announcements from building trees across it.

// errAtBoundary refuses what has been counted as stopped. That is no cause for a complaint.
var errAtBoundary = errors.New("stopped at a boundary")

func (i *iface) boundary() forwarding.Boundary { return i.tib.config.Boundaries[i.link.Name] }

// barred reports whether the route's packets may not leave by the interface.
func barred(d *downstream) bool {
	return len(d.iface.tib.config.Boundaries) > 0 && d.iface.boundary().Stops(d.route.channel(), forwarding.Outbound)
}

// barredBy reports whether the route's packets may not come in by an interface, which may be nil.
func (r *route) barredBy(i *iface) bool {
	return len(r.tib().config.Boundaries) > 0 && i != nil && i.boundary().Stops(r.channel(), forwarding.Inbound)
}

// reviewWithheldJoin counts a Join once, when a boundary begins to hold it back.
func (r *route) reviewWithheldJoin() {
	withheld := r.barredBy(r.hop.iface) && r.hop.neighbor != nil && r.joinDesired()
	if withheld && !r.joinWithheld {
		r.tib().out.countStop(r.hop.iface.link.Name, forwarding.Join, forwarding.Outbound)
	}
	r.joinWithheld = withheld
}

func (o *output) countStop(name string, m forwarding.Message, d forwarding.Direction) {
	o.Stops = append(o.Stops, forwarding.Stop{Interface: name, Message: m, Direction: d})
}

// boundaryTowards returns the interface by which the route to an address leaves, if its
// boundary passes a test. It asks the kernel only if some boundary does.
func (t *tib) boundaryTowards(addr netip.Addr, stops func(forwarding.Boundary) bool) (name string, found bool) {
	anywhere := false
	for _, boundary := range t.config.Boundaries {
		anywhere = anywhere || stops(boundary)
	}
	if !anywhere {
		return "", false
	}
	root := t.roots.obtain(addr)
	defer t.roots.release(root)
	for _, h := range root.path.Hops {
		if stops(t.config.Boundaries[h.Interface]) {
			return h.Interface, true
		}
	}
	return "", false
}

// channelBoundary returns the interface towards a router, if it stops a channel.
func (t *tib) channelBoundary(router netip.Addr, c inet.Channel, d forwarding.Direction) (name string, found bool) {
	return t.boundaryTowards(router, func(b forwarding.Boundary) bool { return b.Stops(c, d) })
}

// rangeBoundary returns the interface towards a router, if it stops a range of groups.
func (t *tib) rangeBoundary(router netip.Addr, groups netip.Prefix, d forwarding.Direction) (name string, found bool) {
	return t.boundaryTowards(router, func(b forwarding.Boundary) bool { return b.StopsRange(groups, d) })
}

// sendRegister reports whether the Register has gone, and was not stopped.
func (t *tib) sendRegister(from, to netip.Addr, m wire.Register) bool {
	name, stopped := t.channelBoundary(to, m.Channel(), forwarding.Outbound)
	if stopped {
		t.out.countStop(name, forwarding.Register, forwarding.Outbound)
		return false
	}
	t.out.SendUnicast(from, to, m)
	return true
}

// screenBootstrap takes out the ranges that may not cross. If one of them names the
// message's scope zone, then none of it crosses (RFC 5059 §1.3).
func screenBootstrap(i *iface, m wire.Bootstrap, d forwarding.Direction) (screened wire.Bootstrap, crosses bool) {
	boundary := i.boundary()
	if len(boundary.Rules) == 0 || len(m.Ranges) == 0 {
		return m, true
	}
	zoneEnds := m.Ranges[0].Scoped && boundary.StopsRange(m.Ranges[0].Groups, d)
	m.Ranges = slices.DeleteFunc(slices.Clone(m.Ranges), func(r wire.RangeRPs) bool {
		stopped := zoneEnds || boundary.StopsRange(r.Groups, d)
		if stopped {
			i.tib.out.countStop(i.link.Name, forwarding.Announcement, d)
			i.ignored = i.ignored || d == forwarding.Inbound
		}
		return stopped
	})
	return m, !zoneEnds
}

// screenCandidate does the same for a Candidate-RP-Advertisement from or to a router.
func (t *tib) screenCandidate(router netip.Addr, m wire.CandidateRP, d forwarding.Direction) (screened wire.CandidateRP, crosses bool) {
	if len(m.Ranges) == 0 { // older routers mean all groups by that
		m.Ranges = []wire.Range{{Groups: t.family.AllGroups()}}
	}
	m.Ranges = slices.DeleteFunc(slices.Clone(m.Ranges), func(r wire.Range) bool {
		name, stopped := t.rangeBoundary(router, r.Groups, d)
		if stopped {
			t.out.countStop(name, forwarding.Announcement, d)
		}
		return stopped
	})
	return m, len(m.Ranges) > 0
}

// followBoundaries ends what the boundaries now stop, and asks again for what they may now let through.
func (e *Engine) followBoundaries(old map[string]forwarding.Boundary) {
	names := slices.AppendSeq(slices.Collect(maps.Keys(old)), maps.Keys(e.config.Boundaries))
	slices.Sort(names)
	changed := false
	for _, name := range slices.Compact(names) {
		was, is := old[name].Rules, e.config.Boundaries[name].Rules
		removed, added := rulesMissingFrom(is, was), rulesMissingFrom(was, is)
		for _, rule := range slices.Concat(removed, added) {
			e.tib.sweeps.groups(groupsOf(rule, e.family)...)
			changed = true
		}
		if i := e.interfaces.byName[name]; i != nil && len(removed) > 0 {
			i.askAgain()
			i.sendStoredBootstraps()
		}
	}
	if !changed {
		return
	}
	e.tib.refusals.retry()
	e.bsr.Withdraw(func(announcer netip.Addr, groups netip.Prefix) bool {
		_, stopped := e.tib.rangeBoundary(announcer, groups, forwarding.Inbound)
		return stopped
	})
}

// rulesMissingFrom returns those of some rules that a list lacks.
func rulesMissingFrom(list, rules []forwarding.BoundaryRule) []forwarding.BoundaryRule {
	return slices.DeleteFunc(slices.Clone(rules), func(rule forwarding.BoundaryRule) bool {
		return slices.ContainsFunc(list, func(listed forwarding.BoundaryRule) bool { return reflect.DeepEqual(listed, rule) })
	})
}

// groupsOf returns the ranges of a family in which a rule may stop something.
func groupsOf(rule forwarding.BoundaryRule, f inet.Family) []netip.Prefix {
	if len(rule.Groups.Prefixes) == 0 {
		return []netip.Prefix{f.AllGroups()}
	}
	return slices.DeleteFunc(slices.Clone(rule.Groups.Prefixes), func(p netip.Prefix) bool { return inet.FamilyOf(p.Addr()) != f })
}
