package pim

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Changing an interface's filters while streams run. One that is tightened ends what it
// would not have let in. One that is loosened has the neighbours repeat what it refused.

// followFilters does what the sweep of the interface's routes does not.
func (i *iface) followFilters(old *InterfaceConfig) {
	next := &i.settings
	offSubnetChanged := !slices.Equal(next.OffSubnet, old.OffSubnet)
	if offSubnetChanged {
		loseStrangers(i)
	}
	borderOpened := old.BSRBorder && !next.BSRBorder
	if borderOpened || offSubnetChanged || !slices.Equal(next.Neighbors, old.Neighbors) ||
		!slices.Equal(next.JoinGroups, old.JoinGroups) || !slices.Equal(next.JoinSources, old.JoinSources) {
		i.askAgain()
	}
	if borderOpened {
		i.sendStoredBootstraps()
	}
	if next.BSRBorder && !old.BSRBorder {
		i.bsr.Forget(func(bsr netip.Addr) bool { return i.tib.roots.peek(bsr, bsr).best.iface == i })
		i.ignored = true
	}
}

// loseStrangers ends the neighbours that no longer belong on the link, as if they had said goodbye.
func loseStrangers(i *iface) {
	for _, addr := range addrset.Keys(i.peers) {
		if !i.belongsOnLink(addr, i.peers[addr].Hello) {
			_ = i.hello.ReceiveHello(addr, wire.Hello{}) // a goodbye is never refused
		}
	}
}

// askAgain has the neighbours repeat their Hellos, Joins and Bootstraps at once, if any were
// ignored (RFC 7761 §4.3.1). A new generation ID also ends the Asserts that we have won, and
// other streams would then come twice. So with any of those it waits for the periodic messages.
func (i *iface) askAgain() {
	if i.ignored && i.wonAsserts == 0 && i.hello.Speaks() {
		i.ignored = false
		i.hello.StartHellos()
	}
}

func (i *iface) sendStoredBootstraps() {
	for _, m := range i.bsr.Stored() {
		i.sendBootstrap(m)
	}
}
