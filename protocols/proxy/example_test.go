package proxy_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// noRoutes is a machine with no unicast routes, so every source lies upstream.
type noRoutes struct{}

func (noRoutes) Track(netip.Addr) engine.Path      { return engine.Path{} }
func (noRoutes) Untrack(netip.Addr)                {}
func (noRoutes) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

// A listener on the LAN wants a channel. The proxy asks for it upstream and forwards it.
func Example() {
	e := proxy.New(inet.IPv4, noRoutes{})
	e.SetConfig(0, proxy.Config{
		Upstreams:   map[string]proxy.Upstream{"wan": {}},
		Downstreams: map[string]proxy.Downstream{"lan": {}},
	})
	e.SetStatus(0, "wan", proxy.Status{Up: true, Querier: true})
	e.SetStatus(0, "lan", proxy.Status{Up: true, Querier: true})
	e.SetListeners(0, "lan", netip.MustParseAddr("232.1.1.1"), engine.Records{Include: []netip.Addr{netip.MustParseAddr("192.0.2.1")}})

	out := e.Flush()
	for _, r := range out.Requests {
		fmt.Println("ask on", r.Interface, "for", r.Group, r.Records.Include)
	}
	for _, c := range out.Entries {
		fmt.Println("forward", c.Key, "from", c.State.Incoming, "to", c.State.Outgoing)
	}
	// Output:
	// ask on wan for 232.1.1.1 [192.0.2.1]
	// forward (192.0.2.1,232.1.1.1) from wan to [lan]
}
