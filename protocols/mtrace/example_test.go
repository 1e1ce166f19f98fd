package mtrace_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	membershipwire "github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mtrace"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// lost is a router with one link, and no route to anywhere.
type lost struct{}

func (lost) Interface(name string) mtrace.Interface {
	own := netip.MustParsePrefix("10.0.3.1/24")
	return mtrace.Interface{Link: engine.Link{Name: name, Addr: own.Addr(), Prefixes: []netip.Prefix{own}}, Multicast: true}
}

func (lost) Locate(netip.Addr) mtrace.Place { return mtrace.Place{} }

func (lost) Course(inet.Channel, string) mtrace.Course {
	return mtrace.Course{Course: forwarding.Course{Origin: forwarding.FromNowhere, LastHop: true}}
}

func Example() {
	client := netip.MustParseAddrPort("10.0.3.2:50000")
	query := wire.Header{Hops: 255, Source: netip.MustParseAddr("10.0.1.2"), Group: netip.MustParseAddr("232.1.1.1"), Client: client}
	packets, _ := mtrace.New(inet.IPv4, lost{}).Receive(0, mtrace.Config{Enabled: true, Rate: 50}, mtrace.Arrival{
		Interface: "lan", From: client.Addr(), To: membershipwire.AllRouters(inet.IPv4), Payload: wire.Encode(wire.Message{Type: wire.Query, Header: query}),
	})
	reply, _ := wire.Decode(inet.IPv4, packets[0].Payload)
	fmt.Println(packets[0].To, reply.Blocks[0].Code)
	// Output: 10.0.3.2:50000 NO_ROUTE
}
