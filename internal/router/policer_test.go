package router

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

func TestFloodCrowdsOutOnlyItself(t *testing.T) {
	p := newPolicer(nil, 0, newNeighborTable())
	now := time.Now()
	host := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}) }
	expect := func(what string, want, index, packets int, from func(int) netip.Addr) {
		t.Helper()
		got := 0
		for n := range packets {
			if p.admitAt(now, sender{index, from(n)}) {
				got++
			}
		}
		if got != want {
			t.Errorf("%s: %d passed, want %d", what, got, want)
		}
	}
	only := func(n int) func(int) netip.Addr { return func(int) netip.Addr { return host(n) } }
	p.setRate(100)
	p.neighbors.update(neighborhood{"", familyLink{inet.IPv4, "eth0"}}, &pim.InterfaceState{Neighbors: []pim.NeighborState{{Addr: host(1 << 20)}}})
	expect("a loud host", 100, 1, 5000, only(1))
	expect("a quiet one beside it", quietRate, 1, 50, only(2))
	expect("forged addresses", 100-quietRate, 1, 5000, func(n int) netip.Addr { return host(10 + n) })
	expect("a neighbour", 100, 1, 100, only(1<<20))
	expect("another link", 100, 2, 100, only(1))
	if len(p.bySender) > 200 {
		t.Errorf("%d senders are remembered", len(p.bySender))
	}
	now = now.Add(2 * time.Second)
	expect("the loud host, later", 100, 1, 100, only(1))
}
