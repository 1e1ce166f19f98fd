package forward

import (
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/dataplane/internal/reorder"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// shut is the bit of a turn that says that someone is sending.
const shut = 1

// packetOverhead is what a waiting packet takes beside its octets.
const packetOverhead = 160

// A lane holds the packets that wait at one gate.
type lane struct {
	sequencer *sequencer
	gate      *gate
	queue     reorder.Queue
	pacer     reorder.Pacer

	stats   ReorderStats // the counts are those since it was last published
	taken   uint32       // of the gate's handed packets
	closed  bool
	touched bool
}

// newLane needs the forwarder's lock.
func newLane(s *sequencer, g *gate) *lane {
	l := &lane{sequencer: s, gate: g, queue: &reorder.Paths{}, closed: g.closed, stats: ReorderStats{Delay: g.stats.Delay}}
	if g.stream != nil {
		l.queue = &reorder.Legs{}
	}
	return l
}

func (l *lane) needsWholeDatagrams() bool {
	return l.gate.stream == nil || l.gate.stream.Mode != forwarding.Failover
}

func (l *lane) merge(u unjudged) (bpfVerdict, bpfCopy) {
	f := l.sequencer.f
	if l.gate.stream != nil {
		return f.asker.mergeLegs(monotonicNow(), l.gate, u.packet, u.side)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	l.closed = l.closed || l.gate.closed
	r := f.routes.Get(l.gate.channel)
	if !r.merges() {
		return bpfVerdictFIRST, bpfCopy{}
	}
	c := slowPath{f}.pathCopy(r, u.packet, u.side)
	c.ordered, c.ordinal = !l.gate.closed, u.ordinal
	return f.asker.mergePaths(monotonicNow(), c)
}

func (l *lane) add(c *bpfCopy, packet []byte, ifindex uint32) {
	now := monotonicNow()
	p := &reorder.Packet{
		Ifindex: ifindex, Hash: c.Hash, Position: c.Position, Span: c.Span,
		First: c.First, Twin: c.Twin, Recurring: c.Recurring, Owed: c.Owed, OnTrial: c.Withheld,
		Came: now - ageOf(c.Now, now),
	}
	if c.Side {
		p.Side = 1
	}
	if c.Owed {
		p.Data = l.sequencer.buffers.clone(packet)
	}
	if c.Owed && c.Spacing < c.Window { // or else it follows a pause
		p.Spacing = time.Duration(c.Spacing) << tickShift
	}
	l.queue.Add(p)
	l.resize(p, 1)
}

func (l *lane) resize(p *reorder.Packet, sign int) {
	octets := sign * (cap(p.Data) + packetOverhead)
	l.stats.Packets += sign
	l.stats.Octets += octets
	l.sequencer.octets += octets
}

// limit is how long a packet waits for those before it.
func (l *lane) limit() time.Duration {
	if l.gate.stream != nil {
		return l.gate.stream.MaxSkew
	}
	return l.sequencer.settings.Window
}

// serve takes the steps that are due. It stops at a gate that the programs have shut.
func (l *lane) serve() {
	defer l.settle()
	word := &l.gate.kernel.Turn
	for {
		now := monotonicNow()
		turn := atomic.LoadUint64(word)
		l.dropPassed(reorder.Turn(turn&^shut), now)
		step, early, due := l.next(reorder.Turn(turn&^shut), now)
		if !due || turn&shut != 0 || !atomic.CompareAndSwapUint64(word, turn, turn|shut) {
			return
		}
		if early {
			atomic.StoreUint32(&l.gate.kernel.UnorderedAt, ticksOf(now)|1) // so what it passes over is not dropped as late
			l.stats.Unordered++
		}
		if step.Send {
			l.release(step.Packet, now)
		}
		step.Packet.Done = true
		atomic.StoreUint64(word, uint64(step.Then))
	}
}

// settle tells the programs when the daemon has finished with all that it has taken.
func (l *lane) settle() {
	if l.queue.Len() == 0 && l.taken > 0 {
		atomic.AddUint32(&l.gate.kernel.Handed, -l.taken)
		l.taken = 0
	}
}

// next returns the step that is due, if any. It is early if only a full buffer makes it so.
func (l *lane) next(turn reorder.Turn, now time.Duration) (step reorder.Step, early, due bool) {
	s, kernel := l.sequencer, l.gate.kernel
	first, spare := atomic.LoadUint64(&kernel.Stream.Legs[0].NextPosition), atomic.LoadUint64(&kernel.Stream.Legs[1].NextPosition)
	c := reorder.Conditions{
		Now: now, Heard: s.heard, Limit: l.limit(),
		Trusted: reorder.Sides(kernel.Trusted), Foreign: reorder.Sides(kernel.Foreign), Reached: first,
	}
	if int64(spare-first) < 0 {
		c.Reached = spare
	}
	step, due = l.queue.Next(turn, &c)
	if full := s.octets > s.settings.Reordering.Buffer; full || l.closed {
		early = !due && !l.closed
		c.Limit = 0
		step, due = l.queue.Next(turn, &c)
		return step, early, due
	}
	// The pace gives way to the limit on the delay.
	if due && step.Send && now-step.Packet.Came < 2*c.Limit {
		due = l.pacer.Admit(step.Packet, now, s.settings.Reordering.ReleaseRate, 2*s.round)
	}
	return step, false, due
}

// dropPassed forgets the packets whose turn is over. If the gate has given up on some since they
// came, they may never have been sent.
func (l *lane) dropPassed(turn reorder.Turn, now time.Duration) {
	for p := l.queue.Passed(turn); p != nil; p = l.queue.Passed(turn) {
		unordered := atomic.LoadUint32(&l.gate.kernel.UnorderedAt)
		switch {
		case p.Done || !p.Owed:
		case unordered != 0 && ageOf(unordered, now) <= now-p.Came && !reorder.Sides(l.gate.kernel.Foreign).Has(p.Side):
			l.release(p, now)
		default:
			l.noteDelay(now - p.Came)
		}
		l.resize(p, -1)
		l.sequencer.buffers.put(p.Data)
		p.Data = nil
	}
}

func (l *lane) noteDelay(d time.Duration) {
	l.stats.Delay = d
	l.stats.LongestDelay = max(l.stats.LongestDelay, d)
}

// release sends a packet, unless its other copy has been.
func (l *lane) release(p *reorder.Packet, now time.Duration) {
	if !l.sequencer.f.asker.claim(p.Hash) {
		return
	}
	packets, _ := inet.ParseTransit(p.Data, 0) // the programs have checked it
	for _, packet := range packets {
		l.send(packet, p.Side == 1, p.Ifindex)
	}
	l.stats.Released++
	l.noteDelay(now - p.Came)
}

func (l *lane) send(packet inet.Transit, side bool, ifindex uint32) {
	f, c := l.sequencer.f, l.gate.channel
	if l.gate.stream != nil && side {
		packet = l.gate.disguise(packet)
	}
	var d delivery
	f.mu.Lock()
	if r, exists := f.routes.Lookup(c); exists {
		d = slowPath{f}.accept(c, r, []inet.Transit{packet}, ifindex)
	}
	f.mu.Unlock()
	slowPath{f}.send(d)
}

// publish adds the lane's figures to its gate's and to the total. It needs the forwarder's lock.
func (l *lane) publish(total *ReorderStats) {
	own := &l.gate.stats
	packets, octets := l.stats.Packets-own.Packets, l.stats.Octets-own.Octets
	for _, stats := range []*ReorderStats{own, total} {
		stats.Packets += packets
		stats.Octets += octets
		stats.Released += l.stats.Released
		stats.Unordered += l.stats.Unordered
		stats.Delay = l.stats.Delay
		stats.LongestDelay = max(stats.LongestDelay, l.stats.LongestDelay)
	}
	l.stats.Released, l.stats.Unordered = 0, 0
	l.closed = l.gate.closed
}
