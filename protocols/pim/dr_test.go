package pim_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// These need Hellos in an order that no healthy link would give them.

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

// A step is a Hello from one router that names another, and the DR after it.
// Router 2 is the one under test, a higher number is better, and 0 is none.
type step struct {
	from, names byte
	goodbye     bool
	want        byte
}

func TestStickyDRWithHellosOutOfOrder(t *testing.T) {
	for name, steps := range map[string][]step{
		"a name is held until its router is heard": {{from: 1, names: 5}, {from: 5, names: 5, want: 5}},
		"a late Hello does not bring back a DR that left": {
			{from: 5, names: 5, want: 5}, {from: 1, names: 5, want: 5}, {from: 5, goodbye: true, want: 2},
			{from: 1, names: 5, want: 2}, {from: 5, want: 2}, {from: 1, names: 5, want: 2},
		},
		"nor does one that names us from before our restart": {{from: 3, names: 2}, {from: 1, names: 1, want: 1}, {from: 3, names: 2, want: 1}},
	} {
		e, config := pim.New(inet.IPv4, nil, rand.New(rand.NewPCG(1, 1))), pim.DefaultInterfaceConfig()
		config.StickyDR = true
		e.SetInterface(0, engine.Link{Name: "lan", MTU: 1500, Addr: router(2)}, config)
		for n, s := range steps {
			hello := wire.Hello{HoldTime: time.Minute, Others: []wire.Option{wire.DROption(37, router(s.names))}}
			if s.names == 0 {
				hello.Others[0].Value = nil
			}
			if s.goodbye {
				hello.HoldTime = 0
			}
			e.Receive(0, "lan", wire.Encode(router(s.from), hello))
			if got := e.Flush().Interfaces[0].State.DR; got.IsValid() != (s.want != 0) || got.IsValid() && got != router(s.want) {
				t.Errorf("%s: after step %d the DR is %v", name, n+1, got)
			}
		}
	}
}
