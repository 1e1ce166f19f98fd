package why

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

func (q *inquiry) explainNoRoute() {
	wanted := slices.IndexFunc(show.Groups(q.root), q.wants)
	if wanted >= 0 {
		q.Summary = "is not forwarded: listeners want it, but neither PIM nor a proxy routes it"
		q.blame(NotRouted, show.Groups(q.root)[wanted].Interface, "PIM is not enabled for the listeners' link, and no upstream link of a proxy offers the group.")
		return
	}
	q.Summary = "is not forwarded: nobody has asked this router for it"
	q.explainStoppedArrivals()
	q.explainOutboundBoundaries(true)
	if len(q.Causes) > 0 {
		q.Summary = "is not forwarded: a boundary stops it"
	}
	q.explainExclusions(true)
	q.explainDetached()
	if len(q.Causes) == 0 {
		q.explainUnasked()
	}
}

// explainDetached says why an interface that is up may not be in use, as when it is in another VRF.
func (q *inquiry) explainDetached() {
	for _, f := range show.DataplaneFaults(q.root) {
		isOurs := slices.ContainsFunc(q.links, func(l show.Interface) bool { return l.Interface == f.Subject })
		if f.Step == "ATTACH" && isOurs {
			q.say("The router does not use %s: %s.", f.Subject, f.Cause)
		}
	}
}

func (q *inquiry) wants(g show.Group) bool {
	return slices.Contains(g.Include, q.Source) || g.HasExclude && !slices.Contains(g.Excluded, q.Source)
}

// explainExclusions names the links whose listeners want the group, and not the source.
func (q *inquiry) explainExclusions(isCause bool) {
	for _, g := range show.Groups(q.root) {
		switch {
		case q.channel.IsAnySource() || q.wants(g):
		case g.HasExclude:
			q.blameIf(isCause, Excluded, g.Interface, "The listeners on %s exclude this source.", g.Interface)
		default:
			q.blameIf(isCause, Excluded, g.Interface, "The listeners on %s ask only for %s.", g.Interface, show.List(g.Include))
		}
	}
}

// explainUnasked says what would keep a listener from being heard, if anything.
func (q *inquiry) explainUnasked() {
	protocol, causes := membershipOf(q.channel), len(q.Causes)
	settings := show.MembershipInterfaces(q.root, protocol)
	var listening []string
	for _, l := range q.links {
		switch {
		case l.Protocol != protocol:
		case l.Status == "up":
			listening = append(listening, l.Interface)
			q.explainRefusals(l.Interface, settings[l.Interface])
		default:
			q.say("No listener on %s can be heard, since its status is %s.", l.Interface, l.Status)
		}
	}
	unexplained := len(q.Causes) == causes
	if len(listening) == 0 {
		q.blameIf(unexplained, NotRequested, "", "%s runs on no interface, so no listener can be heard. No PIM neighbour has joined it.", protocol)
	} else {
		q.blameIf(unexplained, NotRequested, "", "No listener on %s has reported it, and no PIM neighbour has joined it.", show.List(listening))
	}
}

// explainRefusals needs both a refused report, and a rule that would refuse one for this channel.
func (q *inquiry) explainRefusals(name string, i *gen.NetworkInstance_Protocol_Igmp_Interface) {
	c, drops := q.channel, i.GetDrops()
	full := i.GetGroupCount() >= i.GetMaximumGroups()
	switch {
	case drops.GetFiltered() > 0 && !allows(i.GetFilterPrefixes(), c.Group):
		q.blame(Filtered, name, "Reports have been refused on %s, whose filter-prefixes leave this group out.", name)
	case drops.GetFiltered() > 0 && !c.IsAnySource() && !allows(i.GetFilterSources(), c.Source):
		q.blame(Filtered, name, "Reports have been refused on %s, whose filter-sources leave this source out.", name)
	case drops.GetLimit() > 0 && full:
		q.blame(AtLimit, name, "Reports have been refused on %s, which has its maximum-groups of %d.", name, i.GetMaximumGroups())
	case drops.GetSsmExclude() > 0 && inet.SSMRanges(inet.FamilyOf(c.Group)).Contains(c.Group):
		// The count is not by group, so this is sure only if the question names no source either.
		q.blameIf(c.IsAnySource(), NeedsSource, name, "A listener must name the source of this group. Reports that named none, for it or another, have been ignored on %s.", name)
	}
}

// allows takes a list of prefixes as the models have it. An empty one allows all.
func allows(list string, a netip.Addr) bool {
	var prefixes inet.AllowList
	for word := range tree.Words(list) {
		prefixes = append(prefixes, tree.PrefixOf(word))
	}
	return prefixes.Admits(a)
}
