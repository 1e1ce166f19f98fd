package pim_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// defaultRoute is a kernel whose only route leads to one gateway.
type defaultRoute engine.Hop

func (r defaultRoute) Track(netip.Addr) engine.Path {
	return engine.Path{Hops: []engine.Hop{engine.Hop(r)}}
}
func (defaultRoute) Untrack(netip.Addr)                {}
func (defaultRoute) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

// A last-hop router hears its upstream neighbour, and then joins a channel for a listener.
func Example() {
	const now = engine.Instant(0)
	gateway := netip.MustParseAddr("10.0.1.1")
	e := pim.New(inet.IPv4, defaultRoute{Interface: "wan", Gateway: gateway}, rand.New(rand.NewPCG(1, 2)))
	e.SetInterface(now, engine.Link{Name: "wan", MTU: 1500, Addr: netip.MustParseAddr("10.0.1.2")}, pim.DefaultInterfaceConfig())
	e.SetInterface(now, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.2.1")}, pim.DefaultInterfaceConfig())
	e.Receive(now, "wan", wire.Encode(gateway, wire.Hello{HoldTime: wire.DefaultHoldTime}))

	channel := inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")}
	e.SetInterests(now, []engine.Interest{{Interface: "lan", Channel: channel, Want: engine.Wanted}})

	out := e.Flush()
	for _, c := range out.Entries {
		fmt.Println("forward", c.Key, "from", c.State.Incoming, "to", c.State.Outgoing)
	}
	for _, p := range out.Packets {
		m, _ := wire.Decode(p.Datagram)
		if join, ok := m.(wire.JoinPrune); ok {
			fmt.Println("join", join.Groups[0].Joins[0].Addr, "through", join.Upstream, "on", p.Interface)
		}
	}
	// Output:
	// forward (192.0.2.1,232.1.1.1) from wan to [lan]
	// join 192.0.2.1 through 10.0.1.1 on wan
}
