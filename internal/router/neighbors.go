package router

import (
	"net/netip"
	"sync"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A familyLink is an interface in one address family.
type familyLink struct {
	family inet.Family
	name   string
}

// A neighborhood is a link as one instance has it. An interface may be on its way from one to another.
type neighborhood struct {
	vrf string
	familyLink
}

// A neighborTable holds the PIM neighbours that the engines last published. The loop
// updates it, and any goroutine may look an address up.
type neighborTable struct {
	byLink map[neighborhood][]netip.Addr

	mu        sync.Mutex
	linkCount map[netip.Addr]int // a link-local address may be a neighbour's on several
}

func newNeighborTable() *neighborTable {
	return &neighborTable{byLink: map[neighborhood][]netip.Addr{}, linkCount: map[netip.Addr]int{}}
}

// update takes a link's state, which is nil if it is gone. It returns who has come and gone.
func (t *neighborTable) update(link neighborhood, state *pim.InterfaceState) (up, down []netip.Addr) {
	var present []netip.Addr
	if state != nil {
		for _, n := range state.Neighbors { // they are sorted
			present = append(present, n.Addr)
		}
	}
	up = addrset.Minus(present, t.byLink[link])
	down = addrset.Minus(t.byLink[link], present)
	if len(present) == 0 {
		delete(t.byLink, link)
	} else {
		t.byLink[link] = present
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, addr := range up {
		t.linkCount[addr]++
	}
	for _, addr := range down {
		t.linkCount[addr]--
		if t.linkCount[addr] == 0 {
			delete(t.linkCount, addr)
		}
	}
	return up, down
}

func (t *neighborTable) contains(addr netip.Addr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.linkCount[addr] > 0
}
