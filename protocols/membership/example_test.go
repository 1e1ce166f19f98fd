package membership_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A host asks for a channel and then falls silent. The router forwards the channel for
// one Group Membership Interval.
func Example() {
	e := membership.New(inet.IPv4)
	link := engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.0.1")}
	e.SetInterface(0, link, membership.DefaultConfig())

	report := wire.Report{Records: []wire.Record{{
		Type:    wire.Allow,
		Group:   netip.MustParseAddr("232.1.1.1"),
		Sources: []netip.Addr{netip.MustParseAddr("192.0.2.1")},
	}}}
	e.Receive(0, "lan", wire.Encode(netip.MustParseAddr("10.0.0.9"), report))

	for now := engine.Instant(0); now.Sub(0) < time.Hour; now = e.Deadline() {
		e.Advance(now)
		for _, in := range e.Flush().Interests {
			fmt.Println(now.Sub(0), in.Channel, "wanted:", in.Want == engine.Wanted)
		}
	}
	// Output:
	// 0s (192.0.2.1,232.1.1.1) wanted: true
	// 4m30s (192.0.2.1,232.1.1.1) wanted: false
}
