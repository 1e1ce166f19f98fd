package health

import (
	"fmt"
	"math"
	"time"

	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// A sample is a stream's totals at one time.
type sample struct {
	at, lastPacket  engine.Instant
	packets, octets uint64
	lost, errors    uint64
	mediaLost       uint64
	dropped         uint64
}

// A monitor has a stream's samples of the last second.
type monitor struct {
	profile *Profile
	since   engine.Instant
	kind    forwarding.StreamKind
	samples [time.Second/Period + 1]sample // the latest first
	skipped uint64                         // at the latest sample
	drops   forwarding.Drops               // likewise
	gaps    gapWatch
	// steadySince is when the latest outage ended.
	steadySince engine.Instant
}

var ownDrops = [...]struct {
	forwarding.Drop

	words string
}{
	{forwarding.TTLExpired, "its TTL runs out"},
	{forwarding.TooBig, "its packets are too big for an outgoing interface"},
	{forwarding.Policed, "it exceeds its reservation"},
	{forwarding.SendFailed, "an outgoing interface refuses its packets"},
}

// OwnDrops adds up the drops by which a viewer misses a packet that this router has had.
func OwnDrops(drops *forwarding.Drops) (sum uint64) {
	for _, d := range ownDrops {
		sum += drops[d.Drop]
	}
	return sum
}

func sampleOf(now engine.Instant, c forwarding.RouteCounters) sample {
	return sample{at: now, lastPacket: c.LastPacket, packets: c.Packets, octets: c.Octets, dropped: OwnDrops(&c.Drops)}
}

func newMonitor(now engine.Instant, profile *Profile, c forwarding.RouteCounters) *monitor {
	m := &monitor{profile: profile, since: now, steadySince: now, drops: c.Drops}
	for n := range m.samples {
		m.samples[n] = sampleOf(now, c)
	}
	return m
}

func (m *monitor) latest() *sample { return &m.samples[0] }
func (m *monitor) oldest() *sample { return &m.samples[len(m.samples)-1] }

// growth is zero for a count that has started again.
func growth(from, to uint64) uint64 { return to - min(from, to) }

// add takes a number for lost only if it was missing at the last sample too, so that reordering raises no alarm.
func (m *monitor) add(now engine.Instant, c forwarding.RouteCounters, h *forwarding.Health) {
	if h.Kind != m.kind || h.Skipped < m.skipped { // the figures have started again
		m.skipped = 0
		for n := range m.samples {
			m.samples[n].lost, m.samples[n].errors, m.samples[n].mediaLost = 0, 0, 0
		}
	}
	next := sampleOf(now, c)
	next.lost = max(m.latest().lost, growth(h.Recovered, m.skipped))
	next.errors = h.SyncErrors + h.ContinuityErrors
	next.mediaLost = h.MediaLost
	copy(m.samples[1:], m.samples[:])
	m.samples[0] = next
	m.kind, m.skipped = h.Kind, h.Skipped
}

func (m *monitor) reading() Reading {
	from, to := m.oldest(), m.latest()
	seconds := max(to.at.Sub(from.at), Period).Seconds()
	return Reading{
		Bits:      8 * float64(growth(from.octets, to.octets)) / seconds,
		Packets:   float64(growth(from.packets, to.packets)) / seconds,
		MediaLoss: float64(growth(from.mediaLost, to.mediaLost)) / seconds,
		Settled:   to.lost,
	}
}

func (w *Watcher) measure(now engine.Instant, s *stream) {
	m := s.monitor
	health, _ := w.dataplane.Health(s.channel)
	counters := w.dataplane.RouteCounters(s.channel)
	gap := w.dataplane.TakeGap(s.channel)
	m.add(now, counters, &health)
	drops := m.drops
	m.drops = counters.Drops

	servedBySources := s.channel.IsAnySource() && !s.route.bidir && w.sources[s.channel.Group] > 0
	if !s.route.wanted || servedBySources {
		s.wantedSince, m.steadySince = now, now
		m.gaps.end(&w.history)
		w.excuse(now, s, alarm.Silent, alarm.Loss, alarm.Dropped, alarm.Rate)
		return
	}
	silence := max(gap, now.Sub(max(counters.LastPacket, s.wantedSince, m.since)))
	if silence > m.profile.Silence || counters.LastPacket < s.wantedSince {
		m.steadySince = now
	}
	w.recordGap(now, s, gap)
	w.judge(now, s, alarm.Silent, s.findSilence(silence))
	w.judge(now, s, alarm.Loss, s.findLoss())
	w.judge(now, s, alarm.Dropped, s.findDrops(&drops))
	w.judge(now, s, alarm.Rate, s.findRate())
}

func (s *stream) findSilence(silence time.Duration) finding {
	if silence <= s.monitor.profile.Silence {
		return nil
	}
	return func() (link, words string) {
		if s.route.incoming == "" && s.via == "" {
			return "", "is silent, and has no incoming interface"
		}
		return s.via, "is silent on " + s.via
	}
}

// findLoss needs the latest sample to have added to the loss, so that clear-after counts from the last.
func (s *stream) findLoss() finding {
	m := s.monitor
	from, before, to := m.oldest(), &m.samples[1], m.latest()
	lost, errors := growth(from.lost, to.lost), growth(from.errors, to.errors)
	if max(lost, errors) < m.profile.LossThreshold || to.lost == before.lost && to.errors == before.errors {
		return nil
	}
	return func() (link, words string) {
		if lost == 0 {
			return s.via, "comes with errors in its transport stream on " + s.via
		}
		return s.via, "comes with packets missing on " + s.via
	}
}

func (s *stream) findDrops(before *forwarding.Drops) finding {
	m := s.monitor
	if growth(m.oldest().dropped, m.latest().dropped) < m.profile.LossThreshold {
		return nil
	}
	for _, d := range ownDrops {
		if m.drops[d.Drop] > before[d.Drop] {
			return func() (link, words string) { return s.via, "is dropped here: " + d.words }
		}
	}
	return nil
}

// findRate goes by the packets' own times, so that the start of an outage does not look like a low rate.
func (s *stream) findRate() finding {
	m := s.monitor
	from, to := m.oldest(), m.latest()
	span := to.lastPacket.Sub(from.lastPacket)
	if m.profile.Rate == 0 || from.at <= m.steadySince || span < time.Second/2 {
		return nil
	}
	expected := float64(m.profile.Rate)
	rate := 8 * float64(growth(from.octets, to.octets)) / span.Seconds()
	tolerance := expected * float64(m.profile.Tolerance) / 100
	if s.faults[alarm.Rate].IsSet() { // it must come well within to clear
		tolerance *= 0.75
	}
	if math.Abs(rate-expected) <= tolerance {
		return nil
	}
	return func() (link, words string) {
		return s.via, fmt.Sprintf("has %.0f kbit/s, and should have %.0f", rate/1e3, expected/1e3)
	}
}
