package config

import (
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
)

// A staticConverter converts static groups.
type staticConverter struct{ *converter }

// maxRangeChannels bounds what the ranges of static groups stand for, in the whole configuration.
const maxRangeChannels = 250_000

// staticGroups returns the channels of an entry, which may be a range of groups.
func (c staticConverter) staticGroups(at tree.Path, f inet.Family, s *gen.NetworkInstance_Protocol_Igmp_Interface_StaticGroups) (channels []inet.Channel) {
	group, count := addr(s.GetStaticGroup()), int(s.GetGroupCount())
	c.require(inet.IsRoutableGroup(group), at, "not a group that can be routed")
	named := c.staticSources(at, f, s)
	for n := 0; n < count && c.err == nil; n++ {
		sources := named
		if sources == nil {
			sources = c.sourcesForAny(at, f, group)
		}
		if count > 1 {
			c.countInRange(at, group, len(sources))
		}
		for _, source := range sources {
			channels = append(channels, inet.Channel{Source: source, Group: group})
		}
		group = group.Next()
	}
	return channels
}

func (c staticConverter) staticSources(at tree.Path, f inet.Family, s *gen.NetworkInstance_Protocol_Igmp_Interface_StaticGroups) (sources []netip.Addr) {
	c.require(len(s.Sources) < membership.MaxSourcesPerGroup, at, "too many sources")
	for _, text := range append(s.Sources, s.GetSource()) {
		if source := addr(text); source.IsValid() {
			c.require(inet.IsRoutableSource(source) && inet.FamilyOf(source) == f, at, "%v is not the address of an %v source", source, f)
			sources = append(sources, source)
		}
	}
	return sources
}

// sourcesForAny returns a group's mapped sources, or else the unspecified address.
func (c staticConverter) sourcesForAny(at tree.Path, f inet.Family, group netip.Addr) []netip.Addr {
	ssm := c.instance.Families[f].SSM
	if mapped := ssm.MappedSources(group); mapped != nil {
		return mapped
	}
	c.require(!ssm.Ranges.Contains(group), at, "a group in the SSM range needs a source")
	return []netip.Addr{f.Zero()}
}

// countInRange checks one group of a range.
func (c staticConverter) countInRange(at tree.Path, group netip.Addr, sources int) {
	c.rangeChannels += sources
	if !inet.IsRoutableGroup(group) {
		c.require(false, at.To("config/group-count"), "the range reaches %v, which is not a group that can be routed", group)
	}
	if c.rangeChannels > maxRangeChannels {
		c.require(false, at.To("config/group-count"), "ranges of static groups may stand for %d channels in all", maxRangeChannels)
	}
}
