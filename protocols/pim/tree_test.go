package pim_test

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A tree is bare engines on links of 1 ms, with the source and the RP at the root. It
// is light enough for ten thousand of them. Each has its listeners on "lan".
type tree struct {
	clock   timer.Clock
	channel inet.Channel
	nodes   []*node // the root first, and the leaves last
	// lose may drop a packet on its way from a node.
	lose func(from *node, d inet.Datagram) bool

	messages, octets int // of Joins and Prunes
	largest          int
}

type node struct {
	*pim.Engine
	pim.Config
	extras

	tree    *tree
	addr    netip.Addr
	peers   map[string]*node // by interface
	up      string           // the parent's interface to it
	timer   timer.Timer
	arrival engine.Instant // of its last packet, which keeps them in order
	octets  uint64

	route   *pim.RouteState
	usage   []pim.Usage
	drops   []error
	changed engine.Instant // its list, last
}

func newTree(f inet.Family, configure func(*pim.Config), fanOuts ...int) *tree {
	t := &tree{channel: inet.Channel{
		Source: netip.MustParseAddr([]string{"192.0.2.1", "2001:db8::1"}[f]), Group: netip.MustParseAddr([]string{"239.1.1.1", "ff0e::1"}[f]),
	}}
	level := []*node{t.add(f, configure)}
	for _, fanOut := range fanOuts {
		var next []*node
		for _, parent := range level {
			for n := range fanOut {
				child := t.add(f, configure)
				child.up, child.peers["up"] = fmt.Sprint("d", n), parent
				parent.peers[child.up], next = child, append(next, child)
			}
		}
		level = next
	}
	for _, n := range t.nodes {
		n.start()
	}
	return t.run(time.Second)
}

func (t *tree) add(f inet.Family, configure func(*pim.Config)) *node {
	octets := binary.BigEndian.AppendUint32([][]byte{nil, {0xfd, 11: 0}}[f], 10<<24+uint32(len(t.nodes)+1))
	n := &node{tree: t, Config: pim.DefaultConfig(f), peers: map[string]*node{"lan": nil}}
	n.addr, _ = netip.AddrFromSlice(octets)
	t.nodes = append(t.nodes, n)
	n.StaticRPs = []pim.StaticRP{{Addr: t.nodes[0].addr, Groups: []netip.Prefix{f.AllGroups()}}}
	configure(&n.Config)
	return n
}

func (n *node) speaks() netip.Addr {
	if n.addr.Is4() {
		return n.addr
	}
	return netip.AddrFrom16([16]byte(slices.Concat([]byte{0xfe, 0x80}, n.addr.AsSlice()[2:])))
}

// start is a fresh start, as after a crash.
func (n *node) start() {
	now := n.tree.clock.Now()
	n.extras = newExtras()
	n.Engine = pim.New(inet.FamilyOf(n.addr), n, rand.New(rand.NewPCG(uint64(now), 1)))
	n.SetAddresses(now, map[netip.Addr]bool{n.addr: true})
	n.SetConfig(now, n.Config)
	for name := range n.peers {
		settings := pim.DefaultInterfaceConfig()
		settings.Passive = name == "lan"
		n.SetInterface(now, engine.Link{Name: name, MTU: 1500, Addr: n.speaks(), Prefixes: []netip.Prefix{netip.PrefixFrom(n.addr, n.addr.BitLen())}}, settings)
	}
	n.flush()
}

func (n *node) set(edit func(*pim.Config)) *tree {
	edit(&n.Config)
	n.SetConfig(n.tree.clock.Now(), n.Config)
	return n.flush()
}

func (n *node) listen(c inet.Channel, want engine.Want) *tree {
	n.SetInterests(n.tree.clock.Now(), []engine.Interest{{Interface: "lan", Channel: c, Want: want}})
	return n.flush()
}

func (n *node) Track(netip.Addr) engine.Path {
	if parent := n.peers["up"]; parent != nil {
		return engine.Path{Hops: []engine.Hop{{Interface: "up", Gateway: parent.speaks()}}}
	}
	return engine.Path{Local: true}
}

func (n *node) Untrack(netip.Addr)                {}
func (n *node) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{Octets: n.octets} }

// extras is the published state of the two extensions.
type extras struct {
	lhrs         map[pim.LHRKey]*pim.LHRState
	reservations map[pim.ReservationKey]*pim.ReservationState
	faults       map[wire.Fault]*pim.FaultState
}

func newExtras() extras {
	return extras{map[pim.LHRKey]*pim.LHRState{}, map[pim.ReservationKey]*pim.ReservationState{}, map[wire.Fault]*pim.FaultState{}}
}

func (x extras) apply(out pim.Extras) {
	apply(x.lhrs, out.LHRs)
	apply(x.reservations, out.Reservations)
	apply(x.faults, out.Faults)
}

func apply[K comparable, S any](table map[K]*S, changes []engine.Change[K, S]) {
	for _, c := range changes {
		table[c.Key] = c.State
		if c.State == nil {
			delete(table, c.Key)
		}
	}
}

func (n *node) flush() *tree {
	t, out := n.tree, n.Flush()
	n.apply(out.Extras)
	n.usage = append(n.usage, out.Usage...)
	if len(out.LHRs) > 0 {
		n.changed = t.clock.Now()
	}
	for _, c := range out.Routes {
		if c.Key == t.channel {
			n.route = c.State
		}
	}
	for _, c := range out.Complaints {
		n.drops = append(n.drops, c.Err)
	}
	for _, p := range out.Packets {
		if t.lose == nil || !t.lose(n, p.Datagram) {
			n.arrival = max(n.arrival+1, t.clock.Now().Add(time.Millisecond))
			t.clock.StartAt(&timer.Timer{}, n.arrival, func() { n.deliver(p) })
		}
	}
	t.clock.StartAt(&n.timer, n.Deadline(), func() {
		n.Advance(t.clock.Now())
		n.flush()
	})
	return t
}

func (n *node) deliver(p engine.Packet) {
	t := n.tree
	if wire.HasType(p.Datagram, wire.TypeJoinPrune) {
		size := len(p.Marshal())
		t.messages, t.octets, t.largest = t.messages+1, t.octets+size, max(t.largest, size)
	}
	if to := n.peers[p.Interface]; to != nil {
		to.Receive(t.clock.Now(), cmp.Or(map[string]string{"up": n.up}[p.Interface], "up"), p.Datagram)
		to.flush()
	} else if at := slices.IndexFunc(t.nodes, func(to *node) bool { return to.addr == p.Dst }); at >= 0 {
		t.nodes[at].ReceiveUnicast(t.clock.Now(), p.Datagram)
		t.nodes[at].flush()
	}
}

func (t *tree) run(d time.Duration) *tree {
	end := t.clock.Now().Add(d)
	for t.clock.Deadline() <= end {
		t.clock.Advance(max(t.clock.Now(), t.clock.Deadline()))
	}
	t.clock.Tick(end)
	return t
}

func (t *tree) leaves() []*node {
	return slices.DeleteFunc(slices.Clone(t.nodes), func(n *node) bool { return n.peers["d0"] != nil })
}

func (t *tree) allListen() *tree {
	for _, n := range t.leaves() {
		n.listen(t.channel, engine.Wanted)
	}
	return t.run(time.Second)
}

// cost returns the Joins and Prunes of the next while.
func (t *tree) cost(d time.Duration) (messages, octets int) {
	t.messages, t.octets = 0, 0
	t.run(d)
	return t.messages, t.octets
}

// joinAs has a node's parent receive a Join with any attributes.
func (n *node) joinAs(attributes ...wire.Attribute) {
	t, parent := n.tree, n.peers["up"]
	set := wire.GroupSet{Group: netip.PrefixFrom(t.channel.Group, t.channel.Group.BitLen()), Joins: []wire.Source{{Addr: t.channel.Source, Attributes: attributes}}}
	n.deliver(engine.Packet{Interface: "up", Datagram: wire.Encode(n.speaks(), wire.JoinPrune{Upstream: parent.speaks(), HoldTime: time.Minute, Groups: []wire.GroupSet{set}})})
	t.run(time.Second)
}
