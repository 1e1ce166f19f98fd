package config

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var streamKinds = map[gen.E_CoppiceHealth_Kind]forwarding.StreamKind{
	gen.CoppiceHealth_Kind_OTHER: forwarding.OtherKind, gen.CoppiceHealth_Kind_RTP: forwarding.RTP,
	gen.CoppiceHealth_Kind_MPEG_TS: forwarding.MPEGTS, gen.CoppiceHealth_Kind_RTP_MPEG_TS: forwarding.RTPMPEGTS,
	gen.CoppiceHealth_Kind_SEQUENCE: forwarding.Sequence, gen.CoppiceHealth_Kind_MOLD_UDP64: forwarding.MoldUDP64,
	gen.CoppiceHealth_Kind_TEST: forwarding.TestStream,
}

func (c *converter) monitoring(model *gen.NetworkInstance_Multicast_Monitoring) {
	at := c.in.MulticastPath().To("monitoring")
	c.instance.Health = health.Config{
		ClearAfter: seconds(model.GetClearAfter()), NeighborMemory: seconds(model.GetNeighborMemory()),
		TableThreshold: int(model.GetTableThreshold()), MetricChannels: int(model.GetMetricChannels()),
	}
	general := health.Profile{Silence: milliseconds(model.GetSilence()), LossThreshold: uint64(model.GetLossThreshold())}
	for _, groups := range c.groupRanges(at.To("config/groups"), model.GetGroups()) {
		c.instance.Health.Rules.Add(health.Scope{Groups: groups}, &general)
	}
	for name, channel := range sorted(cmp.Or(model, &gen.NetworkInstance_Multicast_Monitoring{}).Channel) {
		at := at.To("channels/channel", name).To("config")
		profile := c.profile(at, channel, general)
		source := addr(channel.GetSource())
		c.require(!source.IsValid() || inet.IsRoutableSource(source), at.To("source"), "%v is not a source that can be routed", source)
		ranges := c.groupRanges(at.To("groups"), channel.Groups)
		c.require(len(ranges) > 0, at, "a channel needs some groups")
		for _, groups := range ranges {
			c.require(!source.IsValid() || source.Is4() == groups.Addr().Is4(), at.To("source"), "%v and %v are of different families", source, groups)
			c.claimHere(at.To("groups"), strings.TrimSpace(groups.String()+" "+channel.GetSource()), "the channel "+name)
			c.instance.Health.Rules.Add(health.Scope{Groups: groups, Source: source}, profile)
		}
	}
}

func (c *converter) groupRanges(at tree.Path, texts []string) []netip.Prefix {
	return c.groupPrefixes(at, eitherFamily, strings.Join(texts, " "))
}

func (c *converter) profile(at tree.Path, model *gen.NetworkInstance_Multicast_Monitoring_Channel, general health.Profile) *health.Profile {
	p := &health.Profile{
		Name:          model.GetName(),
		Probe:         forwarding.Probe{Kind: streamKinds[model.GetKind()], Port: model.GetPort(), ClockRate: model.GetClockRate()},
		Silence:       cmp.Or(milliseconds(model.GetSilence()), general.Silence),
		LossThreshold: cmp.Or(uint64(model.GetLossThreshold()), general.LossThreshold),
		Rate:          1000 * uint64(model.GetExpectedRate()),
		Tolerance:     int(model.GetRateTolerance()),
	}
	kind := p.Probe.Kind
	c.onlyIf(at, kind == forwarding.Sequence, "to the kind SEQUENCE", "sequence-offset", "sequence-length", "byte-order", "count-offset")
	c.onlyIf(at, model.CountOffset != nil, "with a count-offset", "count-length")
	c.onlyIf(at, kind == forwarding.UnknownKind || kind.IsRTP(), "to RTP", "clock-rate")
	c.onlyIf(at, p.Rate != 0, "with an expected-rate", "rate-tolerance")

	littleEndian := model.GetByteOrder() == gen.Channel_ByteOrder_LITTLE_ENDIAN
	if kind == forwarding.Sequence {
		p.Probe.Sequence = forwarding.Field{Offset: model.GetSequenceOffset(), Length: model.GetSequenceLength(), LittleEndian: littleEndian}
	}
	if model.CountOffset != nil {
		p.Probe.Count = forwarding.Field{Offset: model.GetCountOffset(), Length: model.GetCountLength(), LittleEndian: littleEndian}
	}
	return p
}
