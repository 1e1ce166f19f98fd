package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/server/internal/state"
)

// Instances are the network instances. The default one's name is empty.
type Instances interface {
	VRFs() []string
	Channels(vrf string) Channels
}

// Channels are the monitored ones of an instance.
type Channels interface {
	// Exported returns those that have metrics, and how many more there are.
	Exported() (channels []inet.Channel, others int)
	Reading(inet.Channel) health.Reading
	RouteCounters(inet.Channel) forwarding.RouteCounters
	Health(inet.Channel) (figures forwarding.Health, monitored bool)
}

// A healthCollector has the alarms and the monitored channels. Folding bounds the labels of the
// first, and the setting metric-channels those of the second.
type healthCollector struct {
	store     *state.Store
	instances Instances
}

var (
	alarmCount = prometheus.NewDesc("coppice_alarms", "The alarms of a type.", []string{"type"}, nil)
	alarmInfo  = prometheus.NewDesc("coppice_alarm", "1 for each present alarm.", []string{"type", "resource", "severity"}, nil)
	alarmed    = prometheus.NewDesc("coppice_alarm_streams", "The streams that the alarms of a type stand for.", []string{"type"}, nil)
	unexported = prometheus.NewDesc("coppice_channels_without_metrics", "Monitored channels beyond metric-channels.", nil, nil)
)

type channelFigures struct {
	health.Reading
	forwarding.RouteCounters

	measured forwarding.Health
}

// A channelMetric has no value for a kind of stream that cannot have it.
type channelMetric struct {
	desc    *prometheus.Desc
	kind    prometheus.ValueType
	applies func(*forwarding.Health) bool
	value   func(*channelFigures) float64
}

func gauge(name, help string, applies func(*forwarding.Health) bool, value func(*channelFigures) float64) channelMetric {
	return channelMetric{prometheus.NewDesc("coppice_channel_"+name, help, []string{"source", "group", "name"}, nil), prometheus.GaugeValue, applies, value}
}

func counter(name, help string, applies func(*forwarding.Health) bool, value func(*channelFigures) uint64) channelMetric {
	m := gauge(name+"_total", help, applies, func(f *channelFigures) float64 { return float64(value(f)) })
	m.kind = prometheus.CounterValue
	return m
}

func always(*forwarding.Health) bool           { return true }
func numbered(h *forwarding.Health) bool       { return h.Kind.IsNumbered() }
func transport(h *forwarding.Health) bool      { return h.Kind.IsTransportStream() }
func rtp(h *forwarding.Health) bool            { return h.Kind.IsRTP() }
func hasJitter(h *forwarding.Health) bool      { return h.HasJitter }
func hasDelayFactor(h *forwarding.Health) bool { return h.DelayFactor > 0 }

var channelMetrics = []channelMetric{
	gauge("status", "0 idle, 1 OK, 2 degraded, 3 damaged, 4 silent.", always, func(f *channelFigures) float64 { return float64(f.Condition()) }),
	counter("packets", "Packets that the route has accepted.", always, func(f *channelFigures) uint64 { return f.Traffic.Packets }),
	counter("octets", "Their length, from the IP header on.", always, func(f *channelFigures) uint64 { return f.Octets }),
	counter("dropped", "Packets and copies that this router has dropped, after the RPF check.", always, func(f *channelFigures) uint64 { return health.OwnDrops(&f.Drops) }),
	gauge("longest_gap_seconds", "The longest time between two packets.", always, func(f *channelFigures) float64 { return f.measured.LongestGap.Seconds() }),
	counter("lost", "Sequence numbers that have not come, even late.", numbered, func(f *channelFigures) uint64 { return f.Settled }),
	counter("gaps", "Times that the numbers have jumped ahead.", numbered, func(f *channelFigures) uint64 { return f.measured.Gaps }),
	counter("repeated", "Packets that had come before.", numbered, func(f *channelFigures) uint64 { return f.measured.Repeated }),
	counter("reordered", "Packets that came after a later one.", numbered, func(f *channelFigures) uint64 { return f.measured.Reordered }),
	counter("ssrc_changes", "Changes of RTP's synchronization source.", rtp, func(f *channelFigures) uint64 { return f.measured.NewSessions }),
	gauge("jitter_seconds", "The jitter of RFC 3550.", hasJitter, func(f *channelFigures) float64 { return f.measured.Jitter.Seconds() }),
	counter("sync_errors", "MPEG-TS packets without the sync byte.", transport, func(f *channelFigures) uint64 { return f.measured.SyncErrors }),
	counter("continuity_errors", "MPEG-TS packets with the wrong counter.", transport, func(f *channelFigures) uint64 { return f.measured.ContinuityErrors }),
	counter("media_lost", "MPEG-TS packets lost or out of order. Its rate is RFC 4445's media loss rate.", transport, func(f *channelFigures) uint64 { return f.measured.MediaLost }),
	gauge("delay_factor_seconds", "The delay factor of RFC 4445.", hasDelayFactor, func(f *channelFigures) float64 { return f.measured.DelayFactor.Seconds() }),
}

func (healthCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{alarmCount, alarmInfo, alarmed, unexported} {
		out <- desc
	}
	for _, m := range channelMetrics {
		out <- m.desc
	}
}

func (c healthCollector) Collect(out chan<- prometheus.Metric) {
	var alarms, streams [alarm.Types]int
	for key, a := range c.store.Alarms() {
		send(out, "", alarmInfo, prometheus.GaugeValue, 1, key.Type.String(), tree.Printable(key.Resource), a.Severity.String())
		alarms[key.Type]++
		streams[key.Type] += a.Streams
	}
	for t := range alarm.Types {
		send(out, "", alarmCount, prometheus.GaugeValue, float64(alarms[t]), t.String())
	}
	for t := range alarm.StreamTypes {
		send(out, "", alarmed, prometheus.GaugeValue, float64(streams[t]), t.String())
	}
	for _, vrf := range c.instances.VRFs() {
		collectChannels(out, vrf, c.instances.Channels(vrf))
	}
}

func collectChannels(out chan<- prometheus.Metric, vrf string, monitored Channels) {
	channels, others := monitored.Exported()
	send(out, vrf, unexported, prometheus.GaugeValue, float64(others))
	for _, channel := range channels {
		f := channelFigures{Reading: monitored.Reading(channel), RouteCounters: monitored.RouteCounters(channel)}
		f.measured, _ = monitored.Health(channel)
		for _, m := range channelMetrics {
			if f.Monitored && m.applies(&f.measured) {
				send(out, vrf, m.desc, m.kind, m.value(&f), channel.Source.String(), channel.Group.String(), f.Name)
			}
		}
	}
}
