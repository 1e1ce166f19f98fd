package relay_test

import (
	"fmt"
	"math/rand/v2"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

// A static aggregate sends VLAN 10 by link 2, and by link 1 when that fails.
func Example() {
	e := relay.New("lag0", relay.Memo{}, rand.New(rand.NewPCG(1, 2)))
	e.SetConfig(0, relay.Config{LACP: lacp.Config{
		Static:    true,
		Algorithm: lag.CVID,
		Lists:     lag.Lists{{First: 10, Last: 10, Order: []uint16{2, 1}}},
		Members:   map[string]lacp.Member{"eth1": {Number: 1}, "eth2": {Number: 2}},
	}})

	for _, failed := range []string{"", "eth2"} {
		e.SetLinks(0, func(name string) (link relay.Link) {
			link.Up = name != failed
			return link
		})
		tables := e.Flush(0).Tables
		fmt.Println(tables.Members[tables.Ports[10]-lag.FirstMember].Interface)
	}
	// Output:
	// eth2
	// eth1
}
