package router

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// quiet is how many packets a second a sender may have before it counts as part of a flood.
const quiet = 10

// A gate limits one kind of control packet on each interface, before the loop has to
// look at it. Past the rate it lets as many again through from quiet senders. PIM
// neighbours are counted apart from strangers, so that forged addresses cannot crowd
// them out. It is safe for concurrent use.
type gate struct {
	log   *logging.Log
	topic logging.Topic

	mu        sync.Mutex
	rate      int
	neighbors map[netip.Addr]int // on how many links each is one
	links     map[familyLink][]pim.NeighborState
	until     time.Time
	lanes     map[lane]int
	senders   map[sender]uint8
	dropped   uint64
}

type familyLink struct {
	family inet.Family
	name   string
}

type lane struct {
	index     int // zero for unicast
	neighbors bool
}

type sender struct {
	index int
	addr  netip.Addr
}

func newGate(log *logging.Log, topic logging.Topic) *gate {
	return &gate{log: log, topic: topic, neighbors: map[netip.Addr]int{}, links: map[familyLink][]pim.NeighborState{}}
}

func (g *gate) setRate(perSecond int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.rate = perSecond
}

// follow keeps track of who the neighbours are.
func (g *gate) follow(f inet.Family, changes []engine.Change[string, pim.InterfaceState]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, c := range changes {
		link := familyLink{f, c.Key}
		g.count(g.links[link], -1)
		if c.State == nil {
			delete(g.links, link)
		} else {
			g.links[link] = c.State.Neighbors
			g.count(c.State.Neighbors, 1)
		}
	}
}

func (g *gate) count(neighbors []pim.NeighborState, more int) {
	for _, n := range neighbors {
		g.neighbors[n.Addr] += more
		if g.neighbors[n.Addr] == 0 {
			delete(g.neighbors, n.Addr)
		}
	}
}

func (g *gate) admit(index int, from netip.Addr) bool {
	admitted := g.admitAt(time.Now(), sender{index, from})
	if !admitted {
		g.log.Write(g.topic, slog.LevelWarn, "too many packets for "+g.topic.String(), slog.Int("ifindex", index), address("from", from))
	}
	return admitted
}

func (g *gate) admitAt(now time.Time, s sender) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if now.After(g.until) {
		g.until, g.lanes, g.senders = now.Add(time.Second), map[lane]int{}, map[sender]uint8{}
	}
	l := lane{s.index, g.neighbors[s.addr] > 0}
	if passed := g.lanes[l]; g.rate > 0 && (passed >= 2*g.rate || passed >= g.rate && g.senders[s] == quiet) {
		g.dropped++
		return false
	}
	g.lanes[l]++
	g.senders[s] = min(g.senders[s]+1, quiet)
	return true
}

// Flooded returns how many control packets were dropped for their rate.
func (r *Router) Flooded() (packets uint64) {
	for _, g := range []*gate{r.reportGate, r.pimGate} {
		g.mu.Lock()
		packets += g.dropped
		g.mu.Unlock()
	}
	return packets
}
