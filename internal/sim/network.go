// Package sim runs routers' control planes and simple hosts on a virtual network
// with virtual time. A seed decides everything, so a failure can be repeated.
//
// A [Router] runs the daemon's own control plane over a model of the dataplane. Control
// packets cross a [Link] in their wire format, and data packets are only numbers. Unicast
// routing is a shortest-path search that converges at once, but for faults that give no
// signal (fault.go). The stories in
// testdata/stories are played on such a network.
package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Network is of one address family.
type Network struct {
	Family inet.Family
	// Watch, if set, is called whenever a router may have changed its routes.
	Watch func()
	// Period is the time between the packets of a stream. Change it only while none is sent.
	Period time.Duration
	// Fallbacks gives each router its loop-free alternates, as routes with worse metrics.
	Fallbacks bool

	clock   timer.Clock
	rand    *rand.Rand
	links   []*Link
	routers []*Router
	hosts   []*Host
	nodes   int

	distanceCache map[netip.Addr]map[*Router]int // valid until the topology changes
}

// New returns an empty network.
func New(f inet.Family, seed uint64) *Network {
	return &Network{Family: f, Period: Period, distanceCache: map[netip.Addr]map[*Router]int{}, rand: rand.New(rand.NewPCG(seed, 0))}
}

// Now returns the simulated time.
func (n *Network) Now() engine.Instant { return n.clock.Now() }

// Run lets time pass.
func (n *Network) Run(d time.Duration) {
	end := n.Now().Add(d)
	for n.clock.Deadline() <= end {
		n.clock.Advance(max(n.Now(), n.clock.Deadline()))
	}
	n.clock.Tick(end)
}

func (n *Network) after(d time.Duration, f func()) { n.clock.Start(&timer.Timer{}, d, f) }

// Group returns the i-th group of the SSM range, or of a range outside it.
func (n *Network) Group(ssm bool, i int) netip.Addr {
	v4, v6 := byte(239), "ff0e"
	if ssm {
		v4, v6 = 232, "ff3e"
	}
	if n.Family == inet.IPv4 {
		return netip.AddrFrom4([4]byte{v4, 1, byte(i >> 8), byte(i)})
	}
	return netip.MustParseAddr(fmt.Sprintf("%s::%x", v6, i))
}

// A Node is a [Router], a [Host] or a [Probe].
type Node interface {
	base() *node
	control(p *port, d inet.Datagram)
	data(p *port, packet dataPacket)
}

type node struct {
	*Network

	Name   string
	number int
	ports  []*port
}

func (n *node) base() *node { return n }

func (n *Network) newNode(name string) node {
	n.nodes++
	return node{Network: n, Name: name, number: n.nodes}
}

// A port is a node's interface. It has the name of its link.
type port struct {
	link  *Link
	owner Node
	// A node that was added later has higher addresses.
	addr        netip.Addr
	controlAddr netip.Addr // the source of control packets, which is link-local in IPv6
	prefix      netip.Prefix

	fault   Fault
	avoided bool // by unicast routing, for its fault
}

// A Link is a LAN.
type Link struct {
	Name  string
	MTU   int
	Delay time.Duration
	// Mute drops the control packets of the nodes that it names.
	Mute map[string]bool
	// Loss is the share of PIM messages that are lost, and Cut loses all data.
	Loss float64
	Cut  bool
	// Messages records the control packets, and Copies counts the data.
	Messages []Message
	Copies   map[inet.Channel]int

	network *Network
	ports   []*port
	cost    int
	down    bool

	lastDelivery engine.Instant // to keep packets in order
	second       engine.Instant // the one that carried is for
	carried      int            // packets of data
}

// A Message is a control packet that crossed a link.
type Message struct {
	inet.Datagram

	From string
	At   engine.Instant
}

// Link joins some nodes.
func (n *Network) Link(name string, nodes ...Node) *Link {
	l := &Link{Name: name, MTU: 1500, Delay: time.Millisecond, Mute: map[string]bool{}, Copies: map[inet.Channel]int{}, network: n, cost: 1}
	n.links = append(n.links, l)
	for _, owner := range nodes {
		p := &port{link: l, owner: owner}
		number := owner.base().number
		p.prefix = netip.MustParsePrefix(fmt.Sprintf("fd00:%x::%x/64", len(n.links), number))
		p.addr = p.prefix.Addr()
		p.controlAddr = netip.MustParseAddr(fmt.Sprintf("fe80::%x", number))
		if n.Family == inet.IPv4 {
			p.addr = netip.AddrFrom4([4]byte{10, byte(len(n.links)), byte(number >> 8), byte(number)})
			p.controlAddr = p.addr
			p.prefix = netip.PrefixFrom(p.addr, 16)
		}
		l.ports = append(l.ports, p)
		owner.base().ports = append(owner.base().ports, p)
	}
	return l
}

// Prefix returns the link's subnet.
func (l *Link) Prefix() netip.Prefix { return l.ports[0].prefix.Masked() }

// Vacant returns an address of the link's subnet that no node has.
func (l *Link) Vacant() netip.Addr {
	a := l.Prefix().Addr().AsSlice()
	a[len(a)-2], a[len(a)-1] = 0xff, 0xfe
	vacant, _ := netip.AddrFromSlice(a)
	return vacant
}

// SetUp takes the link down or brings it up.
func (l *Link) SetUp(up bool) {
	l.down = !up
	clear(l.network.distanceCache)
	for _, p := range l.ports {
		if r, ok := p.owner.(*Router); ok && r.plane != nil {
			r.plane.SetMachine(r.Now(), r.machine())
			r.plane.SetLink(r.Now(), p.engineLink())
		}
	}
	l.network.reroute()
}

// SetCost changes what unicast routing makes of the link.
func (l *Link) SetCost(cost int) {
	l.cost = cost
	l.network.reroute()
}

func (p *port) engineLink() engine.Link {
	link := engine.Link{Name: p.link.Name, MTU: p.link.MTU}
	if p.fault == NoAddress {
		return link
	}
	link.Prefixes = []netip.Prefix{p.prefix}
	if !p.link.down {
		link.Addr = p.controlAddr
	}
	return link
}

func (p *port) broadcast(deliver func(to *port)) {
	l := p.link
	if l.down || p.fault.losesOutput() {
		return
	}
	l.lastDelivery = max(l.lastDelivery+1, l.network.Now().Add(l.Delay))
	l.network.after(l.lastDelivery.Sub(l.network.Now()), func() {
		for _, to := range l.ports {
			if to != p && !l.down && !to.fault.losesInput() {
				deliver(to)
			}
		}
	})
}

// sendControl goes through the wire format, as a real packet would.
func (p *port) sendControl(d inet.Datagram) {
	from := p.owner.base()
	if p.link.Mute[from.Name] {
		return
	}
	lost := d.Protocol == inet.PIM && p.link.Loss > 0 && from.rand.Float64() < p.link.Loss
	if lost {
		return
	}
	if d.Protocol != inet.UDP || autorpwire.Carries(d) { // BFD's are too many to keep
		p.link.Messages = append(p.link.Messages, Message{Datagram: d, From: from.Name, At: from.Now()})
	}
	packet := d.Marshal()
	p.broadcast(func(to *port) {
		d, err := inet.Parse(slices.Clone(packet))
		addressed := d.Dst.IsMulticast() || d.Dst == to.controlAddr
		if err == nil && addressed && len(packet) <= p.link.MTU {
			to.owner.control(to, d)
		}
	})
}

func (p *port) sendData(packet dataPacket) {
	// Two designated forwarders on a link make a loop. Only the links' speed bounds its copies.
	const perSecond = 10_000
	if second := p.link.network.Now() / engine.Instant(time.Second); second != p.link.second {
		p.link.second = second
		p.link.carried = 0
	}
	p.link.carried++
	if p.link.down || p.link.Cut || p.fault.losesOutput() || p.link.carried > perSecond {
		return
	}
	p.link.Copies[packet.channel]++
	p.broadcast(func(to *port) { to.owner.data(to, packet) })
}
