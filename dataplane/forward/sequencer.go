package forward

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/dataplane/internal/reassembly"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Reordering limits the packets that wait in the daemon for earlier ones.
type Reordering struct {
	// Buffer is how many octets may wait, in all channels together.
	Buffer int
	// ReleaseRate is how fast they are let out, in percent of the rate at which they came. It is above 100.
	ReleaseRate int
}

// ReorderStats tell of the packets that have waited, in one channel or in all.
type ReorderStats struct {
	// Packets and Octets are waiting now.
	Packets, Octets int
	// Released counts those that the daemon has sent, and Unordered those that could not wait.
	Released, Unordered uint64
	// Delay is how long the latest had waited when it went on, and LongestDelay the most that any has.
	Delay, LongestDelay time.Duration
}

const (
	// stallTime is how long the programs go on handing packets to a daemon that has stopped running.
	stallTime = 400 * time.Millisecond
	// The daemon renews that time every busyBeat. While no route has a gate, it sleeps for an idleBeat.
	busyBeat = stallTime / 8
	idleBeat = time.Second

	// While packets wait, each channel is looked at once in a round. That grows with their number.
	shortestRound = 500 * time.Microsecond
	roundPerLane  = 5 * time.Microsecond

	readBatch = 256
	// maxInbox bounds the packets that the slow path has handed over.
	maxInbox = 4096
)

// The sequencer is the daemon's half of the gates. It keeps the packets that have come early, in
// a lane for each gate, and sends those that the programs will not. It has a goroutine of its own.
type sequencer struct {
	f    *Forwarder
	ring *elastic.Ring

	mu    sync.Mutex
	inbox []unjudged

	lanes     map[uint32]*lane
	touched   []*lane // by the latest batch
	settings  MergeSettings
	octets    int // in all lanes
	beatTime  time.Duration
	round     time.Duration
	heard     time.Duration // the time up to which the ring has been read
	buffers   bufferPool
	fragments reassembly.Table[laneSide, uint64] // each with its ordinal
}

// An unjudged packet has not been through the merge yet.
type unjudged struct {
	gate    *gate
	packet  inet.Transit
	ifindex uint32
	side    bool
	ordinal uint64 // zero if it has none yet
}

type laneSide struct {
	serial uint32
	side   bool
}

// submit takes packets of the slow path, from any goroutine. It needs the forwarder's lock.
func (s *sequencer) submit(g *gate, packets []inet.Transit, ifindex uint32, side bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range packets {
		if len(s.inbox) == maxInbox {
			s.f.slow.SignalsLost++
			continue
		}
		atomic.AddUint32(&g.kernel.Handed, 1)
		s.inbox = append(s.inbox, unjudged{gate: g, packet: p, ifindex: ifindex, side: side})
	}
	s.ring.Interrupt()
}

// run goes on until ctx ends. It then sends what is still waiting, since no later daemon can.
func (s *sequencer) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, s.ring.Interrupt)()
	var beaten, served time.Duration
	for ctx.Err() == nil {
		now := monotonicNow()
		if now-beaten >= busyBeat {
			beaten = now
			if err := s.beat(); err != nil {
				return err
			}
		}
		if err := s.receive(s.pause(now - served)); err != nil {
			return err
		}
		for _, l := range s.touched {
			l.touched = false
			l.serve()
		}
		s.touched = s.touched[:0]
		now = monotonicNow()
		if now-served >= s.round {
			served = now
			s.serveAll()
		}
	}
	s.flush()
	err := errors.Join(s.f.objects.HoldsUntil.Set(uint64(0)), s.receiveAll())
	s.flush()
	return err
}

func (s *sequencer) beat() error {
	s.f.mu.Lock()
	s.settings, s.beatTime = s.f.merge, idleBeat
	if s.f.gates.users > 0 {
		s.beatTime = busyBeat
	}
	s.f.mu.Unlock()
	return s.f.objects.HoldsUntil.Set(monotonic.FromNow(s.beatTime + stallTime))
}

// pause returns how long the next read may wait. While packets wait, it sleeps here instead, so
// that each further one need not wake it.
func (s *sequencer) pause(sinceRound time.Duration) time.Duration {
	if len(s.lanes) == 0 {
		return s.beatTime
	}
	if s.ring.Waiting() == 0 {
		sleep(min(s.round-sinceRound, shortestRound))
	}
	return 0
}

// receive takes one batch of packets into their lanes.
func (s *sequencer) receive(patience time.Duration) error {
	for n := 0; n < readBatch && (n == 0 && patience > 0 || s.ring.Waiting() > 0); n++ {
		record, err := s.ring.Read(time.Now().Add(patience))
		if err != nil {
			return err
		}
		s.take(record)
	}
	now := monotonicNow()
	if s.ring.Waiting() == 0 {
		s.heard = now
	}
	s.mu.Lock()
	inbox := s.inbox
	s.inbox = nil
	s.mu.Unlock()
	for _, u := range inbox {
		if l := s.lane(u.gate.number, u.gate.serial); l != nil {
			s.judge(l, u)
			l.taken++
		}
	}
	return nil
}

func (s *sequencer) receiveAll() error {
	for s.ring.Waiting() > 0 {
		if err := s.receive(0); err != nil {
			return err
		}
	}
	return nil
}

// take handles a struct held.
func (s *sequencer) take(record []byte) {
	var head bpfHeld
	packet := record[copy(bytesOf(&head), record):]
	if len(packet) == 0 || int(head.Length) > len(packet) {
		return
	}
	packet = packet[:head.Length]
	now := monotonicNow()
	s.heard = now - ageOf(head.Copy.Now, now)
	l := s.lane(head.Gate, head.Serial)
	if l == nil {
		return
	}
	if head.Unjudged {
		datagrams, _ := inet.ParseTransit(slices.Clone(packet), int(head.Segment)) // a broken one stands for none
		for n, p := range datagrams {
			s.judge(l, unjudged{packet: p, ifindex: head.Ifindex, side: head.Copy.Side, ordinal: head.Copy.Position + uint64(n)})
		}
	} else {
		l.add(&head.Copy, packet, head.Ifindex)
	}
	l.taken++
}

// judge has a whole datagram merged, and then queues it, sends it or drops it.
func (s *sequencer) judge(l *lane, u unjudged) {
	if u.packet.Fragment && l.needsWholeDatagrams() {
		var whole bool
		u.packet, u.ordinal, whole = s.fragments.Add(monotonicNow(), laneSide{l.gate.serial, u.side}, u.packet, u.ordinal)
		if !whole {
			return
		}
	}
	switch verdict, learnt := l.merge(u); verdict {
	case bpfVerdictREPEAT:
	case bpfVerdictDEFERRED:
		l.add(&learnt, u.packet.Bytes(), u.ifindex)
	default:
		if l.closed { // those that wait are earlier
			l.serve()
		}
		l.send(u.packet, u.side, u.ifindex)
	}
}

// lane returns that of a gate, or nil if the gate is long gone.
func (s *sequencer) lane(number, serial uint32) *lane {
	l := s.lanes[number]
	if l == nil {
		s.f.mu.Lock()
		if g := s.f.gates.byNumber[number]; g != nil {
			g.inUse = true
			s.settings = s.f.merge
			l = newLane(s, g)
			s.lanes[number] = l
		}
		s.f.mu.Unlock()
	}
	if l == nil || l.gate.serial != serial {
		return nil
	}
	if !l.touched {
		l.touched = true
		s.touched = append(s.touched, l)
	}
	return l
}

// serveAll is one round. It also publishes the lanes' figures, and drops those that are empty.
func (s *sequencer) serveAll() {
	s.round = max(shortestRound, roundPerLane*time.Duration(len(s.lanes)))
	for _, l := range s.lanes {
		l.serve()
	}
	if len(s.lanes) == 0 {
		s.buffers = nil
		return
	}
	s.f.mu.Lock()
	defer s.f.mu.Unlock()
	for number, l := range s.lanes {
		l.publish(&s.f.gates.stats)
		if l.queue.Len() == 0 {
			l.gate.inUse = false
			delete(s.lanes, number)
		}
	}
}

func (s *sequencer) flush() {
	for _, l := range s.lanes {
		l.closed = true
		l.serve()
	}
}

// A bufferPool spares the garbage collector, since most packets that wait are never sent.
type bufferPool [][]byte

const bufferLen = 1536

func (p *bufferPool) clone(packet []byte) []byte {
	last := len(*p) - 1
	switch {
	case len(packet) > bufferLen || len(packet) < bufferLen/2:
		return slices.Clone(packet)
	case last < 0:
		return append(make([]byte, 0, bufferLen), packet...)
	}
	buffer := (*p)[last]
	*p = (*p)[:last]
	return append(buffer[:0], packet...)
}

func (p *bufferPool) put(buffer []byte) {
	if cap(buffer) == bufferLen && len(*p) < 4*readBatch {
		*p = append(*p, buffer)
	}
}

// sleep is finer than Go's timers, which wait for whole milliseconds.
func sleep(d time.Duration) {
	if d > 0 {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(d.Nanoseconds())), nil) // an early end does no harm
	}
}
