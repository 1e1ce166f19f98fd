// Package meter measures the health of one flow of UDP, for programs that receive it. It counts
// as the dataplane's monitors do, file by file: see dataplane/forward/bpf/health.h.
package meter

import (
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

const (
	// proof is how many datagrams bear a kind out, and patience after how many a stream has none.
	proof, patience = 3, 8
	// maxStrangers is how many datagrams of another kind, in a row, overturn one.
	maxStrangers = 32
)

// A Meter has no clock of its own. The zero value finds everything out from the packets.
type Meter struct {
	Probe forwarding.Probe

	packets    uint64
	heard      time.Duration
	longestGap time.Duration

	kind             forwarding.StreamKind
	proof, strangers int
	figures          forwarding.Health

	started    bool
	flowHeard  time.Duration
	sequence   sequence
	jitter     jitter
	interval   interval
	continuity continuity
}

// Count takes note of a datagram, and reports whether it is a repeat. Time must not run backwards.
func (m *Meter) Count(now time.Duration, payload []byte) (repeat bool) {
	if m.packets > 0 {
		m.longestGap = max(m.longestGap, now-m.heard)
	}
	m.packets++
	m.heard = now
	if isRTCP(payload) && (m.Probe.Kind.IsRTP() || m.kind.IsRTP()) {
		return false
	}

	r := read(payload, m.Probe, m.kind)
	m.weighKind(r)
	damaged := m.kind == forwarding.MPEGTS && r.kind == forwarding.OtherKind
	readable := r.kind == m.kind || r.kind.IsRTP() && m.kind.IsRTP() || damaged
	if !readable {
		m.figures.Unchecked++
		return false
	}
	repeats := m.figures.Repeated
	m.follow(now, r)
	if m.kind.IsTransportStream() {
		m.continuity.check(r.media, m.kind, &m.figures)
	}
	return m.figures.Repeated > repeats
}

func (m *Meter) isProven() bool { return m.proof >= proof }

func (m *Meter) try(kind forwarding.StreamKind) {
	m.kind = kind
	m.proof, m.strangers = 0, 0
	m.started = false
	m.figures = forwarding.Health{}
}

func (m *Meter) weighKind(r reading) {
	switch {
	case m.isProven() && m.Probe.Kind != forwarding.UnknownKind:
	case m.Probe.Kind != forwarding.UnknownKind:
		m.try(m.Probe.Kind)
		m.proof = proof
	case m.isProven():
		m.doubt(r)
	default:
		m.prove(r)
	}
}

// doubt counts the datagrams of another kind. A transport stream that has lost its sync is still one.
func (m *Meter) doubt(r reading) {
	damaged := m.kind == forwarding.MPEGTS && r.kind == forwarding.OtherKind || m.kind == forwarding.RTPMPEGTS && r.kind == forwarding.RTP
	m.strangers++
	if r.kind == m.kind || damaged && r.session == m.sequence.session {
		m.strangers = 0
	}
	if m.strangers >= maxStrangers {
		m.try(r.kind)
	}
}

func (m *Meter) prove(r reading) {
	const near = 1000
	var distance int64
	if r.bits > 0 && m.started {
		distance = m.sequence.distanceOf(r)
	}
	if r.kind != m.kind || m.started && r.session != m.sequence.session || distance < -near || distance > near {
		m.try(r.kind)
		distance = 0
	}
	if r.kind != forwarding.OtherKind && distance >= 0 {
		m.proof++
	}
}

func (m *Meter) follow(now time.Duration, r reading) {
	silence := now - m.flowHeard
	if m.started && r.session != m.sequence.session {
		m.figures.NewSessions++
		m.started = false
	}
	if m.started {
		m.interval.add(now, silence, len(r.media))
		m.jitter.follow(now, silence, r.timestamp)
	} else {
		m.start(now, r)
	}
	m.flowHeard = now
	if r.bits == 0 {
		return
	}
	skipped, advance := m.sequence.follow(r, silence, m.interval.spacing, &m.figures)
	m.interval.numbers += advance
	if m.kind == forwarding.RTPMPEGTS { // RFC 4445 §3.2 counts what is lost or out of order
		m.figures.MediaLost += skipped * uint64(len(r.media)/tsPacket)
	}
}

func (m *Meter) start(now time.Duration, r reading) {
	m.started = true
	m.sequence.start(r)
	m.jitter = newJitter(now, r.timestamp, m.Probe.ClockRate, m.kind)
	m.interval = interval{begun: now, ends: now + time.Second, delayFactor: m.interval.delayFactor}
	clear(m.continuity)
}

// Health returns the figures so far.
func (m *Meter) Health() forwarding.Health {
	if !m.isProven() && m.packets < patience {
		return forwarding.Health{LongestGap: m.longestGap}
	}
	if !m.isProven() {
		return forwarding.Health{Kind: forwarding.OtherKind, LongestGap: m.longestGap}
	}
	health := m.figures
	health.Kind = m.kind
	health.LongestGap = m.longestGap
	if m.kind.IsRTP() && m.jitter.known {
		health.Jitter, health.HasJitter = m.jitter.estimate>>4, true
	}
	if m.kind.IsTransportStream() {
		health.DelayFactor = m.interval.delayFactor
	}
	return health
}
