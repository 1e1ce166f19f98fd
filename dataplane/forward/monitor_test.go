package forward

import (
	"encoding/binary"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var watched = &forwarding.Entry{Incoming: "in", Outgoing: []string{"out"}}

func (r *rig) monitor(probe forwarding.Probe) {
	r.SetProbes(nil)
	r.install(channel, nil)
	r.SetProbes(func(c inet.Channel) (forwarding.Probe, bool) { return probe, c == channel })
	r.install(channel, watched)
}

func (r *rig) health() forwarding.Health {
	health, _ := r.Gauges().Health(channel)
	return health
}

// measureAt has the programs measure a datagram on simulated time.
func (r *rig) measureAt(now time.Duration, payload []byte) {
	packets, err := inet.ParseTransit(datagram(channel, 5004, payload), 0)
	testkit.Must(r.t, err)
	route := r.routes.Get(r.key(channel))
	r.tables.counters.At(route.Counter).count(now, packets[0])
	r.asker.measure(now, route, packets[0])
}

func rtpTS(n uint64) []byte { return payloads.RTP(7, uint16(n), uint32(90*n), payloads.TS(n)) }

// Package meter's own tests say what is right.
func TestMonitorsCountAsTheMeterDoes(t *testing.T) {
	r := newRig(t)
	formats := []func(n uint64) []byte{
		payloads.TS, rtpTS,
		func(n uint64) []byte { return payloads.RTP(7, uint16(n), uint32(48*n), []byte("audio")) },
		func(n uint64) []byte { return payloads.Mold("GOOD DAY 1", 70*n, 70) },
		func(n uint64) []byte { return payloads.Mold("SESSION002", n, uint16(n%2)) },
		func(n uint64) []byte { return binary.BigEndian.AppendUint64([]byte(meter.TestMark), n) },
		func(n uint64) []byte { return slices.Concat(payloads.TS(2*n), payloads.TS(2*n+1)) },
	}
	probes := []forwarding.Probe{
		{}, {}, {}, {ClockRate: 8000}, {Kind: forwarding.RTP}, {Kind: forwarding.RTPMPEGTS}, {Kind: forwarding.MPEGTS}, {Kind: forwarding.MoldUDP64},
		{Kind: forwarding.Sequence, Sequence: forwarding.Field{Offset: 3, Length: 1}},
		{Kind: forwarding.Sequence, Sequence: forwarding.Field{Offset: 14, Length: 4}, Count: forwarding.Field{Offset: 18, Length: 2}},
	}
	rapid.Check(t, func(t *rapid.T) {
		m := meter.Meter{Probe: rapid.SampledFrom(probes).Draw(t, "probe")}
		r.monitor(m.Probe)
		now, next, format := time.Hour, uint64(65000), rapid.IntRange(0, len(formats)-1).Draw(t, "format")
		spacing := rapid.SampledFrom([]time.Duration{time.Microsecond, time.Millisecond, 40 * time.Millisecond}).Draw(t, "spacing")
		send := func(payload []byte) {
			now += spacing
			m.Count(now, payload)
			r.measureAt(now, payload)
		}
		t.Repeat(map[string]func(*rapid.T){
			"run": func(t *rapid.T) {
				for range rapid.IntRange(1, 60).Draw(t, "length") {
					send(formats[format](next))
					next++
				}
			},
			"jump": func(t *rapid.T) {
				next += uint64(rapid.SampledFrom([]int{-9000, -100, -2, 1, 63, 200, 8000, 9000, 40000}).Draw(t, "by"))
				send(formats[format](next))
			},
			"late": func(t *rapid.T) { send(formats[format](next - rapid.Uint64Range(1, 300).Draw(t, "by"))) },
			"garble": func(t *rapid.T) {
				payload := formats[format](next)
				payload[rapid.IntRange(0, min(len(payload), 24)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "to")
				send(payload[:len(payload)-rapid.IntRange(0, 1).Draw(t, "cut")])
			},
			"noise": func(t *rapid.T) { send(rapid.SliceOfN(rapid.Byte(), 0, 40).Draw(t, "noise")) },
			"pause": func(t *rapid.T) {
				now += rapid.SampledFrom([]time.Duration{300 * time.Millisecond, 50 * time.Second}).Draw(t, "for")
			},
			"change": func(t *rapid.T) {
				if rapid.IntRange(0, 3).Draw(t, "really") == 3 {
					format = rapid.IntRange(0, len(formats)-1).Draw(t, "format")
				}
			},
			"": func(t *rapid.T) {
				if got, want := r.health(), m.Health(); got != want {
					t.Fatalf("the programs have\n%+v, and the meter\n%+v", got, want)
				}
			},
		})
	})
}

// Each CPU brings every other packet, at its own pace, and both bring every hundredth.
func TestMonitorIsExactOnSeveralCPUs(t *testing.T) {
	const rounds, each, lostEach = 40, 2000, 2000 / 50
	r := newRig(t)
	r.monitor(forwarding.Probe{Kind: forwarding.RTP})
	send := func(n int) { r.receive(datagram(channel, 5004, payloads.RTP(7, uint16(n), 0, nil))) }
	send(0)
	for round := range rounds {
		var cpus sync.WaitGroup
		for cpu := range 2 {
			cpus.Go(func() {
				for n := round*each + 1; n <= (round+1)*each; n++ {
					if n%2 == cpu && n%50 != 7 || n%100 == 0 {
						send(n)
					}
				}
			})
		}
		cpus.Wait()
	}
	if h := r.health(); h.Lost() != rounds*lostEach || h.Repeated != rounds*each/100 || h.Restarts != 0 {
		t.Errorf("got %+v, want %d lost and %d repeated", h, rounds*lostEach, rounds*each/100)
	}
}

func TestMonitorMeasuresOneFlowAndOnlyWhileItIsWanted(t *testing.T) {
	r := newRig(t)
	r.monitor(forwarding.Probe{})
	send := func(port uint16, from, to uint64) {
		for n := from; n < to; n++ {
			r.receive(datagram(channel, port, rtpTS(n)))
		}
	}
	send(5006, 900, 901) // FEC
	send(5004, 0, 10)
	send(5006, 901, 950)
	send(80, 0, 1)
	send(5004, 12, 20)
	r.install(channel, &forwarding.Entry{Incoming: "in"})
	r.install(channel, watched)
	send(5004, 500, 510)
	if h := r.health(); h.Kind != forwarding.RTPMPEGTS || h.Lost() != 2 || h.MediaLost != 14 || h.ContinuityErrors != 2 || h.Reordered != 0 {
		t.Errorf("got %+v", h)
	}

	r.SetProbes(nil)
	if _, monitored := r.Gauges().Health(channel); monitored || r.monitors.used != 0 {
		t.Error("the monitor has stayed")
	}
}

func TestMonitorFollowsAMultiplexOfManyPIDs(t *testing.T) {
	const pids = 150
	r := newRig(t)
	r.monitor(forwarding.Probe{})
	for _, counter := range []uint64{0, 1, 3} {
		for n := range uint16(pids) {
			r.receive(datagram(channel, 5004, payloads.TSPacket(100*(n/6)+n%6, counter)))
		}
	}
	if h := r.health(); h.ContinuityErrors != pids || h.MediaLost != pids || h.Unchecked != 0 {
		t.Errorf("got %+v", h)
	}
}
