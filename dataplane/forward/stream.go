package forward

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// StreamState is what has become of a redundant stream.
type StreamState struct {
	Legs [forwarding.Legs]LegState
	// Forwarded counts the packets of the one stream, and Lost the sequence numbers that it has gone without.
	Forwarded, Lost uint64
	// Late counts first copies that were dropped, since the stream had gone on without them.
	Late uint64
	// Restarts counts the times that the sender has started its numbers afresh.
	Restarts uint64
	// Skew is by how much the spare lags the first leg. It is negative if the spare leads.
	Skew    time.Duration
	HasSkew bool // once a packet has come by both
	// Active is the leg that a failover forwards, and Failovers how often that has changed.
	Active    forwarding.Leg
	Failovers uint64
	Reorder   ReorderStats
}

// LegState is what one leg has brought.
type LegState struct {
	// Lost counts the sequence numbers that it has skipped. Saved counts the packets that only it brought.
	Packets, Lost, Saved uint64
	// Receiving says that it has brought a packet within the last second.
	Receiving bool
	// LastPacket is zero before the first.
	LastPacket engine.Instant
}

// A StreamMemo is what the next daemon needs of a redundant stream, and could not learn while a
// leg is down. It is stored, so its JSON must stay readable.
type StreamMemo struct {
	VRF    string     `json:"vrf,omitzero"`
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
	// These are the first leg's ports.
	SourcePort uint16 `json:"source-port,omitzero"`
	Port       uint16 `json:"port,omitzero"`
	OnSpare    bool   `json:"on-spare,omitzero"`
}

// A memoKey has the name of the instance, since memos come before instances.
type memoKey struct {
	vrf   string
	first inet.Channel
}

func (m StreamMemo) key() memoKey {
	return memoKey{m.VRF, inet.Channel{Source: m.Source, Group: m.Group}}
}

var redundancies = [...]bpfRedundancy{
	forwarding.RTPMerge:      bpfRedundancyRTP_MERGE,
	forwarding.SequenceMerge: bpfRedundancySEQUENCE_MERGE,
	forwarding.Failover:      bpfRedundancyFAILOVER,
}

func fieldOf(f forwarding.Field) bpfField {
	return bpfField{Offset: f.Offset, Length: f.Length, LittleEndian: f.LittleEndian}
}

// streamOf returns a stream that has seen no packet yet.
func streamOf(first routeKey, s *forwarding.RedundantStream, memo StreamMemo) bpfStream {
	const rtpSequenceLen = 2
	out := bpfStream{
		First: keyOf(first), Mode: redundancies[s.Mode], Immediate: s.Immediate, Active: memo.OnSpare,
		MaxSkew: uint64(s.MaxSkew), Silence: uint64(s.Silence), RevertAfter: uint64(s.RevertAfter),
		Sequence: bpfField{Length: rtpSequenceLen},
	}
	if s.Mode == forwarding.SequenceMerge {
		out.Sequence, out.Count = fieldOf(s.Sequence), fieldOf(s.Count)
	}
	if s.Mode != forwarding.Failover { // for what comes beside the numbered flow
		out.Silence, out.RevertAfter = out.MaxSkew, 2*out.MaxSkew
	}
	out.Legs[forwarding.FirstLeg] = bpfLeg{Port: cmp.Or(s.Port, memo.Port), FixedPort: s.Port != 0, SourcePort: memo.SourcePort}
	out.Legs[forwarding.SpareLeg] = bpfLeg{Port: s.SparePort, FixedPort: s.SparePort != 0}
	return out
}

// setStreams removes the old ones first, since a channel may pass from one stream to another.
func (f *Forwarder) setStreams(in *instance, changes []engine.Change[inet.Channel, forwarding.RedundantStream]) error {
	if len(changes) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t := &f.gates
	var legs []inet.Channel
	var errs []error
	for _, c := range changes {
		if g := t.byLeg[routeKey{c.Key, in}]; g != nil && g.channel.Channel == c.Key {
			legs = append(legs, g.stream.First, g.stream.Spare)
			t.removeStream(g, c.State != nil)
		}
	}
	for _, c := range changes {
		if c.State != nil {
			legs = append(legs, c.State.First, c.State.Spare)
			errs = append(errs, t.addStream(routeKey{c.Key, in}, c.State))
		}
	}
	t.boundRecords(&f.records, f.merge)
	for _, leg := range legs {
		c := routeKey{leg, in}
		if old, exists := f.routes.Lookup(c); exists {
			errs = append(errs, f.routes.replace(c, old, old))
		}
	}
	return errors.Join(append(errs, f.routes.commit())...)
}

func (t *gateTable) addStream(first routeKey, s *forwarding.RedundantStream) error {
	g, err := t.open(first)
	if err != nil {
		return fmt.Errorf("add the redundant stream %v: %w", s.First, err)
	}
	g.stream = s
	memo := memoKey{first.in.vrf, s.First}
	g.kernel.Stream = streamOf(first, s, t.memos[memo])
	delete(t.memos, memo)
	t.byLeg[first], t.byLeg[first.with(s.Spare)] = g, g
	return nil
}

func (t *gateTable) removeStream(g *gate, replaced bool) {
	if replaced {
		memo := g.memo()
		t.memos[memo.key()] = memo
	}
	delete(t.byLeg, g.channel)
	delete(t.byLeg, g.channel.with(g.stream.Spare))
	t.close(g)
}

// rejoin has a stream that nobody has wanted for a while begin afresh. What was sent meanwhile is no loss.
func (g *gate) rejoin(now time.Duration) {
	legs := &g.kernel.Stream.Legs
	idle := now-time.Duration(max(legs[0].Heard, legs[1].Heard)) > g.stream.MaxSkew
	if idle && legs[0].Era+legs[1].Era > 0 {
		legs[0].Era, legs[1].Era = 0, 0
		g.rejoins++
	}
}

func (g *gate) memo() StreamMemo {
	s := &g.kernel.Stream
	first := &s.Legs[forwarding.FirstLeg]
	return StreamMemo{VRF: g.channel.in.vrf, Source: g.channel.Source, Group: g.channel.Group, SourcePort: first.SourcePort, Port: first.Port, OnSpare: s.Active}
}

// StreamMemos returns the next daemon's [Options.Streams], sorted.
func (f *Forwarder) StreamMemos() (memos []StreamMemo) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for c, g := range f.gates.byLeg {
		if c == g.channel {
			memos = append(memos, g.memo())
		}
	}
	slices.SortFunc(memos, func(a, b StreamMemo) int {
		return cmp.Or(cmp.Compare(a.VRF, b.VRF), a.Group.Compare(b.Group), a.Source.Compare(b.Source))
	})
	return memos
}

// Stream returns the state of a redundant stream, which is zero if there is none.
func (i Instance) Stream(firstLeg inet.Channel) StreamState {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	first := i.key(firstLeg)
	g := f.gates.byLeg[first]
	if g == nil || g.channel != first {
		return StreamState{}
	}
	state := g.streamState(monotonicNow())
	if r, exists := f.routes.Lookup(first); exists {
		state.Forwarded = f.tables.counters.At(r.Counter).traffic().Packets
	}
	return state
}

func (g *gate) streamState(now time.Duration) StreamState {
	s := g.kernel.Stream
	// The programs settle a tally at the next packet, as bpf/tally.h has it.
	settled := func(t bpfTally) uint64 {
		periods := (now - time.Duration(s.MarkedAt)) / max(time.Duration(s.MaxSkew), 1)
		return t.Total + [...]uint64{0, uint64(t.Older), uint64(t.Older + t.Newer)}[min(max(periods, 0), 2)]
	}
	state := StreamState{
		Lost: settled(s.Lost), Late: s.Late, Restarts: uint64(s.Era - min(s.Era, 1+g.rejoins)),
		Skew: time.Duration(s.Skew), HasSkew: s.HasSkew, Failovers: s.Failovers, Reorder: g.reorderStats(),
	}
	if s.Active {
		state.Active = forwarding.SpareLeg
	}
	for n, leg := range s.Legs {
		receiving := leg.Heard != 0 && now-time.Duration(leg.Heard) < time.Second
		state.Legs[n] = LegState{Packets: leg.Packets, Lost: leg.Lost, Saved: settled(leg.Saved), Receiving: receiving, LastPacket: engine.Instant(leg.Heard)}
	}
	return state
}

// disguise gives a spare leg's packet the first leg's addresses and ports, as bpf/disguise.h does.
func (g *gate) disguise(p inet.Transit) inet.Transit {
	const ssrcOffset = 8 + 8
	first, spare := g.kernel.Stream.Legs[forwarding.FirstLeg], g.kernel.Stream.Legs[forwarding.SpareLeg]
	shift := func(port []byte, from, to uint16) {
		if from != 0 && to != 0 {
			binary.BigEndian.PutUint16(port, binary.BigEndian.Uint16(port)-from+to)
		}
	}
	return p.Rewrite(g.channel.Channel, func(udp []byte) {
		shift(udp, spare.SourcePort, first.SourcePort)
		shift(udp[2:], spare.Port, first.Port)
		hasSSRC := g.stream.Mode == forwarding.RTPMerge && first.Era == spare.Era && len(udp) >= ssrcOffset+4
		if hasSSRC && binary.NativeEndian.Uint32(udp[ssrcOffset:]) == spare.Ssrc {
			binary.NativeEndian.PutUint32(udp[ssrcOffset:], first.Ssrc)
		}
	})
}
