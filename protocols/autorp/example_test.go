package autorp_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
)

// A router that is both candidate and mapping agent elects itself.
func Example() {
	self := netip.MustParseAddr("192.0.2.1")
	origin := autorp.Origin{Addr: self, Interval: time.Minute, Scope: 16}
	e := autorp.New(routes{})
	e.SetAddresses(0, map[netip.Addr]bool{self: true})
	e.SetConfig(0, autorp.Config{
		Candidate: autorp.Candidate{Origin: origin, Ranges: []wire.Range{{Groups: netip.MustParsePrefix("239.0.0.0/8")}}},
		Agent:     autorp.Agent{Origin: origin},
	})
	for len(e.Mappings()) == 0 {
		e.Advance(e.Deadline())
	}
	fmt.Println(e.Mappings()[0].Groups, e.Mappings()[0].RP)
	// Output: 239.0.0.0/8 192.0.2.1
}
