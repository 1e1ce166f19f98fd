package host_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Two sockets each ask for a source, and one report names both.
func Example() {
	e := host.New(inet.IPv4, rand.New(rand.NewPCG(1, 2)))
	config := host.DefaultConfig()
	config.Format = host.Standard
	e.SetInterface(0, engine.Link{Name: "eth0", MTU: 1500, Addr: netip.MustParseAddr("10.0.0.9")}, config)

	group := netip.MustParseAddr("232.1.1.1")
	e.Listen(0, 1, "eth0", group, engine.Records{Include: []netip.Addr{netip.MustParseAddr("192.0.2.1")}})
	e.Listen(0, 2, "eth0", group, engine.Records{Include: []netip.Addr{netip.MustParseAddr("192.0.2.2")}})

	for _, p := range e.Flush().Packets {
		m, _ := wire.Decode(p.Datagram)
		if report, isReport := m.(wire.Report); isReport {
			fmt.Println("to", p.Dst, report.Records[0].Group, report.Records[0].Sources)
		}
	}
	// Output: to 224.0.0.22 232.1.1.1 [192.0.2.1 192.0.2.2]
}
