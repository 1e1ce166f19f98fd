package lacp_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Two systems bring up a link. Each distributes only once the other collects.
func Example() {
	var ends [2]*lacp.Engine
	for n := range ends {
		ends[n] = lacp.New()
		ends[n].SetConfig(0, lacp.Config{
			Version: 1,
			System:  lag.System{MAC: lag.MAC{2, 0, 0, 0, 0, byte(n)}},
			Key:     1,
			Members: map[string]lacp.Member{"eth0": {}},
		})
		ends[n].SetCarrier(0, "eth0", true)
	}

	for turn := range 5 {
		this, other := ends[turn%2], ends[1-turn%2]
		this.Settle(0, lag.Directive{})
		out := this.Flush(&lag.Directions{})
		fmt.Println("system", turn%2, out.Ports[0].Mux)
		for _, frame := range out.Frames {
			other.Receive(0, frame.Interface, frame.Payload)
		}
	}
	// Output:
	// system 0 DETACHED
	// system 1 ATTACHED
	// system 0 COLLECTING
	// system 1 DISTRIBUTING
	// system 0 DISTRIBUTING
}
