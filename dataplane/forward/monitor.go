package forward

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Probes says whether a channel's health is to be measured, and how. It must be quick.
type Probes func(inet.Channel) (probe forwarding.Probe, monitored bool)

var streamKinds = [...]bpfStreamKind{
	forwarding.UnknownKind: bpfStreamKindKIND_UNKNOWN,
	forwarding.OtherKind:   bpfStreamKindKIND_OTHER,
	forwarding.RTP:         bpfStreamKindKIND_RTP,
	forwarding.MPEGTS:      bpfStreamKindKIND_MPEG_TS,
	forwarding.RTPMPEGTS:   bpfStreamKindKIND_RTP_MPEG_TS,
	forwarding.Sequence:    bpfStreamKindKIND_SEQUENCE,
	forwarding.MoldUDP64:   bpfStreamKindKIND_MOLD_UDP64,
	forwarding.TestStream:  bpfStreamKindKIND_TEST,
}

// A monitorTable gives a monitor of bpf/monitor.h to each route that is to have one.
type monitorTable struct {
	pages *elastic.Pages[bpfMonitor]
	used  int
	// starved says that some route has had to go without.
	starved bool
	// A monitor that has lost its route stays for one sweep more, for the packets that are using it.
	unused, expiring []uint32
}

// of returns nil if a route has no monitor.
func (t *monitorTable) of(r bpfRoute) *bpfMonitor {
	if r.Monitor == 0 {
		return nil
	}
	return t.pages.At(r.Monitor - 1)
}

func (t *monitorTable) probeFor(c routeKey, r bpfRoute) (probe bpfProbe, monitored bool) {
	if c.in.probes == nil || c.IsAnySource() && !r.has(bpfFlagFORWARD_SOURCES) { // its sources get routes of their own
		return probe, false
	}
	p, monitored := c.in.probes(c.Channel)
	if c.IsAnySource() { // the numbers of many sources would be mixed
		p = forwarding.Probe{Kind: forwarding.OtherKind}
	}
	return bpfProbe{Kind: streamKinds[p.Kind], Port: p.Port, ClockRate: p.ClockRate, Sequence: fieldOf(p.Sequence), Count: fieldOf(p.Count)}, monitored
}

// attach returns a route with the monitor that it is to have. One that finds no room is forwarded all
// the same. The caller must detach whichever version it does not keep.
func (t *monitorTable) attach(c routeKey, r bpfRoute) bpfRoute {
	probe, monitored := t.probeFor(c, r)
	if m := t.of(r); m != nil && (!monitored || m.Probe != probe) {
		r.Monitor = 0
	}
	if !monitored {
		return r
	}
	if r.Monitor == 0 {
		number, err := t.pages.Take()
		if err != nil {
			t.starved = true
			return r
		}
		t.used++
		t.pages.At(number).Probe = probe
		r.Monitor = number + 1
	}
	t.of(r).setWanted(r.Copies > 0 || r.isLeg() || r.has(bpfFlagREGISTER))
	return r
}

func (m *bpfMonitor) setWanted(wanted bool) {
	switch {
	case !wanted:
		atomic.StoreUint32(&m.Unwanted, 1)
	case m.Unwanted != 0:
		atomic.StoreUint32(&m.Rejoined, 1)
		atomic.StoreUint32(&m.Unwanted, 0)
	}
}

// detach frees the monitor of a route's version that is given up, unless the one that is kept has it too.
func (t *monitorTable) detach(gone, kept bpfRoute) {
	if gone.Monitor != 0 && gone.Monitor != kept.Monitor {
		t.unused = append(t.unused, gone.Monitor-1)
		t.used--
	}
}

// sweep reports whether a route that has gone without a monitor could have one now.
func (t *monitorTable) sweep() (relieves bool) {
	for _, number := range t.expiring {
		t.pages.Give(number)
	}
	t.expiring, t.unused = t.unused, nil
	return t.starved && t.used+len(t.expiring) < int(t.pages.Limit())
}

// SetProbes chooses the channels whose health is measured. Nil is none. A channel whose probe
// stays the same keeps its figures.
func (i Instance) SetProbes(probes Probes) {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	in := f.instances.byName[i.vrf]
	if in == nil || probes == nil && in.probes == nil {
		return
	}
	in.probes = probes
	f.monitors.pages.Prepare()
	f.routes.reviewMonitors(f.yielder())
}

// reviewMonitors calls pause after each route.
func (t *routeTable) reviewMonitors(pause func()) {
	t.monitors.starved = false
	for c, r := range t.All() {
		t.reviewMonitor(c, r)
		pause()
	}
}

// reviewMonitor leaves a route as it is if the kernel will not take the change. The next sweep tries again.
func (t *routeTable) reviewMonitor(c routeKey, old bpfRoute) {
	next := t.monitors.attach(c, old)
	if next == old {
		return
	}
	if err := t.tables.routes.Put(keyOf(c), next); err != nil {
		t.monitors.detach(next, old)
		t.monitors.starved = true
		return
	}
	t.monitors.detach(old, next)
	t.Set(c, next)
}

// Health returns what has been measured of a channel, if it is monitored.
func (g Gauges) Health(c inet.Channel) (health forwarding.Health, monitored bool) {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.routes.Get(g.of.key(c))
	m := f.monitors.of(r)
	if m == nil {
		return health, false
	}
	return m.health(f.tables.counters.At(r.Counter).traffic().Packets), true
}

// TakeGap returns the longest time between two of a monitored channel's packets, since the last call.
func (g Gauges) TakeGap(c inet.Channel) time.Duration {
	f := g.of.f
	f.mu.Lock()
	defer f.mu.Unlock()
	m := f.monitors.of(f.routes.Get(g.of.key(c)))
	if m == nil {
		return 0
	}
	return time.Duration(atomic.SwapUint64(&m.RecentGap, 0))
}

// health reads without the programs' lock, so its figures may be a packet apart.
func (m *bpfMonitor) health(packets uint64) forwarding.Health {
	const proof, patience = 3, 8 // the first is KIND_PROOF
	health := forwarding.Health{LongestGap: time.Duration(m.LongestGap)}
	if m.Proof < proof {
		if packets >= patience {
			health.Kind = forwarding.OtherKind
		}
		return health
	}
	figures := m.Figures
	health.Kind = forwarding.StreamKind(max(0, slices.Index(streamKinds[:], m.Kind)))
	health.Unchecked = figures.Unchecked
	health.Skipped, health.Gaps, health.Recovered = figures.Skipped, figures.Gaps, figures.Recovered
	health.Repeated, health.Reordered = figures.Repeated, figures.Reordered
	health.Restarts, health.NewSessions = figures.Restarts, figures.NewSessions
	if health.Kind.IsRTP() && m.Jitter.Known {
		health.Jitter, health.HasJitter = time.Duration(m.Jitter.Estimate>>4), true
	}
	if health.Kind.IsTransportStream() {
		health.SyncErrors, health.ContinuityErrors, health.MediaLost = figures.SyncErrors, figures.ContinuityErrors, figures.MediaLost
		health.DelayFactor = time.Duration(m.Interval.DelayFactor)
	}
	return health
}

// maxMeasured is as much of a payload as the kernel runs a program on.
const maxMeasured = 3000

// measure has the programs measure a packet that has come by the daemon.
func (a asker) measure(now time.Duration, r bpfRoute, p inet.Transit) {
	if r.Monitor == 0 {
		return
	}
	numbered, payload := numberedOf(now, p)
	q := bpfQuestion{Topic: bpfTopicMEASURE, Route: r, Numbered: numbered}
	q.Partial = p.MoreFragments() || len(payload) > maxMeasured
	a.ask(&q, payload[:min(len(payload), maxMeasured)])
}
