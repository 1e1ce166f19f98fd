package dataplane_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A printer is a back end that only says what it is asked to do.
type printer struct{}

func (printer) Apply(u dataplane.Update) error {
	for _, c := range u.Entries {
		if c.State == nil {
			fmt.Println("remove", c.Key)
		} else {
			fmt.Println("forward", c.Key, "from", c.State.Incoming, "to", c.State.Outgoing)
		}
	}
	return nil
}

func (printer) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

func ExampleBackend() {
	var backend dataplane.Backend = printer{}
	err := backend.Apply(dataplane.Update{
		Family: inet.IPv4,
		Entries: []engine.Change[inet.Channel, forwarding.Entry]{
			{
				Key:   inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")},
				State: &forwarding.Entry{Incoming: "wan", Outgoing: []string{"lan1", "lan2"}},
			},
			{Key: inet.AnySource(netip.MustParseAddr("239.1.1.1"))},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// forward (192.0.2.1,232.1.1.1) from wan to [lan1 lan2]
	// remove (*,239.1.1.1)
}
