package bfd_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Two machines bring a session up. When one falls silent, the other finds it dead.
func Example() {
	addrs := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")}
	var ends [2]*bfd.Engine
	for n := range ends {
		ends[n] = bfd.New(rand.New(rand.NewPCG(uint64(n), 0)))
		ends[n].SetLink(0, "eth0", inet.IPv4, &bfd.Link{Local: addrs[n], Timers: bfd.DefaultTimers(), Peers: addrs[1-n : 2-n]})
	}

	now := engine.Instant(0).Add(bfd.ListenTime)
	ends[0].Advance(now)
	for turn := range 6 {
		for _, p := range ends[turn%2].Flush().Packets {
			ends[1-turn%2].Receive(now, p.Interface, p.Datagram)
		}
	}

	silentSince := now
	for dead := false; !dead; {
		now = ends[0].Deadline()
		ends[0].Advance(now)
		for _, session := range ends[0].Flush().Sessions {
			dead = session.State.Liveness == engine.Dead
		}
	}
	fmt.Println("dead after", now.Sub(silentSince))
	// Output: dead after 900ms
}
