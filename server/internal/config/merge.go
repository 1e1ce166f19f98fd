package config

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

const maxStreams = 4096

// StreamsPath returns the path of the container redundant-streams.
func (i Instance) StreamsPath() tree.Path { return i.MulticastPath().To("redundant-streams") }

func (c *converter) order(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Global_MakeBeforeBreak, settings *pim.Config) {
	c.onlyIf(at, c.in == Default, "in the instance DEFAULT, whose merge all VRFs share", "merge-window", "merge-capacity", "order-buffer", "release-rate")
	if c.in == Default {
		c.config.Reordering = forward.Reordering{Buffer: int(model.GetOrderBuffer()) << 10, ReleaseRate: int(model.GetReleaseRate())}
	} else {
		shared := c.config.Families[inet.IPv4].PIM
		settings.MergeWindow, settings.MergeCapacity = shared.MergeWindow, shared.MergeCapacity
	}
	at = at.To("ordered-groups")
	for _, p := range c.prefixes(at, eitherFamily, model.GetOrderedGroups()) {
		c.require(p.Addr().IsMulticast(), at, "%v is not a range of groups", p)
		c.require(settings.MergeWindow > 0, at, "keeping the order needs a merge-window")
		settings.OrderedGroups = append(settings.OrderedGroups, p)
	}
}

var redundancyModes = map[gen.E_Stream_Mode]forwarding.RedundancyMode{
	gen.Stream_Mode_RTP_MERGE: forwarding.RTPMerge, gen.Stream_Mode_SEQUENCE_MERGE: forwarding.SequenceMerge, gen.Stream_Mode_FAILOVER: forwarding.Failover,
}

// streams must run after membership, since it needs to know which groups are the proxy's.
func (c *converter) streams(model *gen.NetworkInstance_Multicast) {
	all := cmp.Or(model, &gen.NetworkInstance_Multicast{}).Stream
	c.require(len(all) <= maxStreams, c.in.StreamsPath(), "there are %d streams, and may be %d", len(all), maxStreams)
	keys := slices.SortedFunc(maps.Keys(all), func(a, b gen.NetworkInstance_Multicast_Stream_Key) int {
		return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Source, b.Source))
	})
	var proxied [inet.Families]inet.Ranges
	for f := range inet.Families {
		proxied[f] = c.instance.Families[f].Proxied(f)
	}
	for _, key := range keys {
		at := c.in.StreamsPath().To("stream", key.Group, key.Source).To("config")
		s := c.legs(at, inet.Channel{Source: addr(key.Source), Group: addr(key.Group)}, all[key])
		c.redundancy(at, all[key], &s)
		f := inet.FamilyOf(s.First.Group)
		c.require(proxied[f].Contains(s.First.Group) == proxied[f].Contains(s.Spare.Group), at.To("spare-group"),
			"one leg is the proxy's and the other PIM's; both must be joined in the same way")
		c.instance.Families[f].PIM.Redundant = append(c.instance.Families[f].PIM.Redundant, s)
	}
}

func (c *converter) legs(at tree.Path, first inet.Channel, model *gen.NetworkInstance_Multicast_Stream) forwarding.RedundantStream {
	s := forwarding.RedundantStream{
		First:          first,
		Spare:          inet.Channel{Source: cmp.Or(addr(model.GetSpareSource()), first.Source), Group: cmp.Or(addr(model.GetSpareGroup()), first.Group)},
		SpareInterface: model.GetSpareInterface(), SpareNeighbor: addr(model.GetSpareNeighbor()),
		Port: model.GetPort(), SparePort: model.GetSparePort(),
	}
	f := inet.FamilyOf(first.Group)
	check := func(leaf string, a netip.Addr, routable func(netip.Addr) bool, what string) {
		c.require(routable(a), at.To(leaf), "%v is not a %s that can be routed", a, what)
		c.require(inet.FamilyOf(a) == f, at.To(leaf), "%v is not an %v address, as the group is", a, f)
	}
	check("group", s.First.Group, inet.IsRoutableGroup, "group")
	check("source", s.First.Source, inet.IsRoutableSource, "source")
	check("spare-group", s.Spare.Group, inet.IsRoutableGroup, "group")
	check("spare-source", s.Spare.Source, inet.IsRoutableSource, "source")
	c.require(s.Spare != s.First, at, "the spare leg needs a spare-group or a spare-source that differs from the first's")
	for leg := range forwarding.Legs {
		c.claimHere(at, "the channel "+s.Channel(leg).String(), "the redundant stream "+first.String())
	}
	c.interfaceName(at.To("spare-interface"), s.SpareInterface)
	c.require(!s.SpareNeighbor.IsValid() || s.SpareInterface != "", at.To("spare-neighbor"), "this needs a spare-interface")
	return s
}

func (c *converter) redundancy(at tree.Path, model *gen.NetworkInstance_Multicast_Stream, s *forwarding.RedundantStream) {
	s.Mode = redundancyModes[model.GetMode()]
	c.onlyIf(at, s.Mode == forwarding.Failover, "in the mode FAILOVER", "silence", "revert-after")
	c.onlyIf(at, s.Mode != forwarding.Failover, "in the modes that merge", "maximum-skew", "immediate")
	c.onlyIf(at, s.Mode == forwarding.SequenceMerge, "in the mode SEQUENCE_MERGE", "sequence-offset", "sequence-length", "byte-order", "count-offset")
	c.onlyIf(at, model.CountOffset != nil, "with a count-offset", "count-length")

	s.MaxSkew, s.Immediate = milliseconds(model.GetMaximumSkew()), model.GetImmediate()
	s.Silence, s.RevertAfter = milliseconds(model.GetSilence()), seconds(model.GetRevertAfter())
	littleEndian := model.GetByteOrder() == gen.Stream_ByteOrder_LITTLE_ENDIAN
	s.Sequence = forwarding.Field{Offset: model.GetSequenceOffset(), Length: model.GetSequenceLength(), LittleEndian: littleEndian}
	if model.CountOffset != nil {
		s.Count = forwarding.Field{Offset: model.GetCountOffset(), Length: model.GetCountLength(), LittleEndian: littleEndian}
	}
}
