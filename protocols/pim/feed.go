package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
)

// Feeds: links to a network that speaks no PIM. The sources beyond one count as connected,
// so this router is their first hop. If the link wants IGMP or MLD, each route says in
// [RouteState.Reported] where it is to be asked for, and the driver plays the host there.

// A feed is that side of an interface.
type feed struct {
	iface *iface
	// leftToOthers holds the connected sources that a neighbour registers.
	leftToOthers []netip.Prefix
}

// connecting returns the interface whose settings say that a source is on its link, or nil.
// The longest prefix decides, and then the first name.
func (t *interfaceTable) connecting(source netip.Addr) (best *iface, match netip.Prefix) {
	for _, i := range t.withSources {
		if !i.link.Up() || i.removed || source.IsUnspecified() {
			continue
		}
		for _, p := range i.settings.ConnectedSources {
			if p.Contains(source) && p.Bits() > match.Bits() {
				best, match = i, p
			}
		}
	}
	return best, match
}

// update follows the interface's link and settings.
func (f *feed) update(old *InterfaceConfig, wasUp bool) {
	i := f.iface
	s := &i.settings
	changed := !slices.Equal(s.ConnectedSources, old.ConnectedSources) ||
		s.SendReports != old.SendReports || !slices.Equal(s.ReportedGroups, old.ReportedGroups)
	if changed || i.link.Up() != wasUp && len(s.ConnectedSources) > 0 {
		f.sweep()
	}
}

// sweep visits every route, since no unicast route need lead to a feed's sources.
func (f *feed) sweep() {
	i := f.iface
	t := i.tib.interfaces
	t.withSources = slices.DeleteFunc(t.sorted(), func(i *iface) bool { return len(i.settings.ConnectedSources) == 0 })
	t.reporting = slices.DeleteFunc(t.sorted(), func(i *iface) bool { return !i.settings.SendReports })
	i.followTopology()
	i.tib.sweeps.groups(i.tib.family.AllGroups())
}

// registers reports whether it is for us to register a source that is on the link. That is
// the DR's duty, but a DR that has not been told of a source off the subnet would drop it.
func (f *feed) registers(source netip.Addr) bool {
	i := f.iface
	if i.isDR {
		return true
	}
	named := inet.AnyContains(i.settings.ConnectedSources, source) && !i.link.OnSubnet(source)
	return named && !inet.AnyContains(f.leftToOthers, source)
}

// reviewRegistrars finds the sources that the Hellos of the DR, and of the other routers that
// rank above us, claim for the link. It follows each election, and each change of those claims.
func (f *feed) reviewRegistrars() {
	i := f.iface
	var left []netip.Prefix
	dr, _ := i.hello.DR()
	switch {
	case len(i.settings.ConnectedSources) == 0, i.isDR:
	case !dr.IsValid(): // the sticky DR is still waiting
		left = slices.Clone(i.settings.ConnectedSources)
	default:
		for _, p := range i.peers {
			isPeer := func(n *neighbor.Neighbor) bool { return n.Addr == p.Addr }
			if len(p.Status.LinkPrefixes) > 0 && (p.Addr == dr || i.hello.Rank(isPeer) > 0) {
				left = append(left, p.Status.LinkPrefixes...)
			}
		}
	}
	slices.SortFunc(left, netip.Prefix.Compare)
	if !slices.Equal(left, f.leftToOthers) {
		f.leftToOthers = left
		i.tib.sweeps.connectedSources(i)
	}
}

// lowestOff returns the lowest routable address that is not a link's own. It is invalid if there is none.
func (l *localAddresses) lowestOff(link engine.Link) (lowest netip.Addr) {
	for a, own := range l.all {
		if own && inet.IsRoutableSource(a) && !link.Owns(a) && (!lowest.IsValid() || a.Less(lowest)) {
			lowest = a
		}
	}
	return lowest
}

// reports says whether a group may be asked for on the link by IGMP or MLD.
func (f *feed) reports(group netip.Addr) bool {
	i := f.iface
	return i.settings.SendReports && !i.removed && i.settings.ReportedGroups.Admits(group)
}

// appendReported adds the feeds on which a route is to be asked for, in order. Any of them
// may have sources of a (*,G) route, wherever its RP is.
func appendReported(names []string, r *route) []string {
	for _, i := range r.tib().interfaces.reporting {
		if i.feed.reports(r.group) && (r.wildcard || r.joinsSourceOn(i)) && r.joinDesired() {
			names = append(names, i.link.Name)
		}
	}
	return names
}

// joinsSourceOn reports whether a link is on a path of an (S,G) route, with no router there to join.
func (r *route) joinsSourceOn(i *iface) bool {
	onLink := hop{iface: i, direct: true}
	s := r.pathSwitch
	return r.hop == onLink || s != nil && s.second == onLink && s.machine.JoinsBoth()
}
