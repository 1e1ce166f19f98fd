package router

import (
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/internal/shared/logging"
)

// quietRate is how many packets a second a sender may have before it counts as part of a flood.
const quietRate = 10

// A policer limits one kind of control packet on each interface, before the loop has to
// look at it. Past the rate it lets as many again through from quiet senders. PIM
// neighbours are counted apart from strangers, so that forged addresses cannot crowd
// them out. It is safe for concurrent use.
type policer struct {
	log       *logging.Log
	topic     logging.Topic
	neighbors *neighborTable
	dropped   atomic.Uint64

	mu   sync.Mutex
	rate int // zero for no limit
	// The packets admitted in the second that ends at windowEnd.
	windowEnd time.Time
	byClass   map[class]int
	bySender  map[sender]uint8 // up to quietRate
}

// A class is the packets that share one allowance.
type class struct {
	ifindex   int // for unicast, that of the VRF device or zero
	neighbors bool
}

type sender struct {
	ifindex int
	addr    netip.Addr
}

func newPolicer(log *logging.Log, topic logging.Topic, neighbors *neighborTable) *policer {
	return &policer{log: log, topic: topic, neighbors: neighbors}
}

func (p *policer) setRate(perSecond int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rate = perSecond
}

func (p *policer) admit(ifindex int, from netip.Addr) bool {
	if p.admitAt(time.Now(), sender{ifindex, from}) {
		return true
	}
	p.dropped.Add(1)
	p.log.Write(p.topic, slog.LevelWarn, "too many packets for "+p.topic.String(), slog.Int("ifindex", ifindex), address("from", from))
	return false
}

// counting returns a function that adds a packet to a queue, and counts it if there is no room.
func counting[T any](p *policer, add func(T) bool) func(T) {
	return func(packet T) {
		if !add(packet) {
			p.dropped.Add(1)
		}
	}
}

func (p *policer) admitAt(now time.Time, s sender) bool {
	c := class{s.ifindex, p.neighbors.contains(s.addr)}
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.After(p.windowEnd) {
		p.windowEnd = now.Add(time.Second)
		p.byClass = emptied(p.byClass)
		p.bySender = emptied(p.bySender)
	}
	limit := p.rate
	if p.bySender[s] < quietRate {
		limit *= 2
	}
	if limit > 0 && p.byClass[c] >= limit {
		return false
	}
	p.byClass[c]++
	p.bySender[s] = min(p.bySender[s]+1, quietRate)
	return true
}

// emptied reuses a small map, since a packet waits meanwhile. It gives up the memory that a flood took.
func emptied[K comparable, V any](m map[K]V) map[K]V {
	const small = 8
	if m == nil || len(m) > small {
		return map[K]V{}
	}
	clear(m)
	return m
}
