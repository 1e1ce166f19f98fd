package engine_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
)

// Every engine is driven by this loop. A daemon sleeps until the deadline or the next
// event. A test jumps there, so these five minutes of an IGMP querier take no time.
func Example() {
	e := membership.New(inet.IPv4)
	e.SetInterface(0, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.0.1")}, membership.DefaultConfig())

	var start engine.Instant
	for now := start; now < start.Add(5*time.Minute); now = e.Deadline() {
		e.Advance(now)
		for _, p := range e.Flush().Packets {
			fmt.Println(now.Sub(start), "query on", p.Interface, "to", p.Dst)
		}
	}
	// Output:
	// 0s query on lan to 224.0.0.1
	// 31.25s query on lan to 224.0.0.1
	// 2m36.25s query on lan to 224.0.0.1
	// 4m41.25s query on lan to 224.0.0.1
}
