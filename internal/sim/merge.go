package sim

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The model's merge has unlimited memory, and keeps no order. Its paths always share their packets.

// A merge is what a channel with two paths has let through.
type merge struct {
	sent    map[int]bool // or else withheld
	flipped bool         // to the second path

	// The second path's packets are withheld until one has come by both.
	shared     bool
	firstHeard engine.Instant
	withheld   engine.Instant
}

// admit reports whether a packet came by an incoming interface, and is the copy to forward.
func (d *Dataplane) admit(e *forwarding.Entry, in string, packet dataPacket) bool {
	bySecond := in == e.Second.Interface && e.Second.Accept
	if !hasSecondPath(e) || in != e.Incoming && !bySecond {
		return in == e.Incoming || takesTranslated(e, in) || slices.Contains(e.Accepted, in)
	}
	m := d.merges[packet.channel]
	if m == nil {
		m = &merge{sent: map[int]bool{}}
		d.merges[packet.channel] = m
	}
	if !e.Second.Merge {
		m.flipped = e.Second.Successor && (m.flipped || bySecond)
		return bySecond == m.flipped
	}
	sent, seen := m.sent[packet.number]
	m.shared = m.shared || seen || e.Incoming == engine.RegisterTunnel
	if !bySecond {
		m.firstHeard = d.now()
	}
	withhold := bySecond && !m.shared && m.firstHeard != 0 && d.now().Sub(m.firstHeard) <= d.window()/4
	if withhold {
		m.withheld = d.now()
	}
	m.sent[packet.number] = !withhold
	return !sent && !withhold
}

// A rate is a channel's packets in this period and in the last.
type rate struct {
	period            engine.Instant
	current, previous uint64
}

const ratePeriod = engine.Instant(100 * time.Millisecond)

func (r *rate) advance(now engine.Instant) {
	switch now/ratePeriod - r.period {
	case 0:
	case 1:
		r.current, r.previous = 0, r.current
	default:
		r.current, r.previous = 0, 0
	}
	r.period = now / ratePeriod
}

func (d *Dataplane) countRate(c inet.Channel) {
	if d.rates[c] == nil {
		d.rates[c] = &rate{}
	}
	d.rates[c].advance(d.now())
	d.rates[c].current++
}

// MergeLoad implements [engine.MergeMeter].
func (d *Dataplane) MergeLoad(c inet.Channel) (load engine.MergeLoad) {
	if r := d.rates[c]; r != nil {
		r.advance(d.now())
		load.Rate = max(r.current, r.previous) * uint64(engine.Instant(time.Second)/ratePeriod)
	}
	if m := d.merges[c]; m != nil && m.withheld != 0 && d.Entries[c].Second.Successor {
		load.Unsettled = max(0, d.window()-d.now().Sub(m.withheld))
	}
	return load
}

// A redundantStream forwards the first copy of each number, whatever its mode.
type redundantStream struct {
	first, spare inet.Channel
	seen         map[int]bool
}

func (s *redundantStream) isNew(packet dataPacket) bool {
	seen := s.seen[packet.number]
	s.seen[packet.number] = true
	return !seen
}

func (d *Dataplane) setStreams(changes []engine.Change[inet.Channel, forwarding.RedundantStream]) {
	for _, c := range changes {
		if old := d.streams[c.Key]; old != nil {
			delete(d.streams, old.first)
			delete(d.streams, old.spare)
		}
	}
	for _, c := range changes {
		if c.State != nil {
			s := &redundantStream{first: c.State.First, spare: c.State.Spare, seen: map[int]bool{}}
			d.streams[s.first], d.streams[s.spare] = s, s
		}
	}
}
