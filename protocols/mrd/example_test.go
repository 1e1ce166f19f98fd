package mrd_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/mrd"
)

func Example() {
	e := mrd.New(rand.New(rand.NewPCG(1, 2)))
	e.SetInterface(0, engine.Link{Name: "eth0", Addr: netip.MustParseAddr("10.0.0.1")}, mrd.Config{Interval: 20 * time.Second})
	e.SetMembership("eth0", mrd.Membership{QueryInterval: 125 * time.Second, Robustness: 2})
	e.Advance(e.Deadline())
	for _, p := range e.Flush().Packets {
		fmt.Printf("%s to %v: % x\n", p.Interface, p.Dst, p.Payload)
	}
	// Output: eth0 to 224.0.0.106: 30 14 cf 6c 00 7d 00 02
}
