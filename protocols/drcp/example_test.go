package drcp_test

import (
	"fmt"
	"math/rand/v2"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Two systems form a portal. System 2 is the gateway of VLANs 10 to 19, and the lowest
// system that of the rest.
func Example() {
	var systems [2]*drcp.Engine
	for n := range uint8(2) {
		systems[n] = drcp.New(0, drcp.Config{
			Portal:           lag.System{MAC: lag.MAC{2, 0, 0, 0, 0, 1}},
			Number:           1 + n,
			Key:              1,
			GatewayAlgorithm: lag.CVID,
			Gateways:         lag.Lists{{First: 10, Last: 19, Order: []uint16{2, 1}}},
			IPPs:             map[string]drcp.IPP{"ipl": {Neighbor: 2 - n}},
		}, rand.New(rand.NewPCG(1, uint64(n))))
		systems[n].SetLink(0, "ipl", drcp.Link{Up: true})
		systems[n].SetGateway(0, true)
	}

	var state *drcp.State
	for turn := range 10 {
		this, other := systems[turn%2], systems[1-turn%2]
		this.Advance(0)
		this.Settle(0, lag.AggregatorState{})
		out := this.Flush(nil)
		for _, frame := range out.Frames {
			other.Receive(0, frame.Interface, lag.MAC{}, frame.Payload)
		}
		state = out.State
	}
	for _, s := range state.Systems {
		fmt.Println("system", s.Number, "passes", s.Gateways.String())
	}
	// Output:
	// system 1 passes 0-9,20-4095
	// system 2 passes 10-19
}
