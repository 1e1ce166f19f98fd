package neighbor

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Secondary addresses: RFC 7761 §4.3.4.

// maxAddresses bounds those of one Hello. It is more than fit in 1,500 octets.
const maxAddresses = 256

// listAddresses adds as many of the interface's addresses to a Hello as the link's MTU allows.
func (l *Link) listAddresses(h *wire.Hello) {
	const optionHeaders, addressHeader = 2 * 4, 2 // an option for each family
	room := l.link.MTU - l.family.HeaderLen(false) - len(wire.Encode(l.link.Addr, *h).Payload) - optionHeaders
	l.unlisted = 0
	for _, p := range l.link.Prefixes {
		a := p.Addr()
		wanted := inet.FamilyOf(a) == l.family || a.Is6() && l.config.AdvertiseIPv6
		size := addressHeader + inet.FamilyOf(a).AddrLen()
		switch {
		case !wanted, a == l.link.Addr:
		case size > room, len(h.Addresses) == maxAddresses:
			l.unlisted++
		default:
			h.Addresses = append(h.Addresses, a)
			room -= size
		}
	}
}

// Unlisted returns how many addresses the last Hello had no room for.
func (l *Link) Unlisted() int { return l.unlisted }

// claimAddresses gives a secondary address to whoever listed it last.
func (l *Link) claimAddresses(n *Neighbor) {
	for _, a := range n.Hello.Addresses {
		if other := l.secondaries[a]; other != nil && other != n {
			other.Hello.Addresses = slices.DeleteFunc(other.Hello.Addresses, func(b netip.Addr) bool { return b == a })
		}
		l.secondaries[a] = n
	}
}

func (l *Link) releaseAddresses(addrs []netip.Addr) {
	for _, a := range addrs {
		delete(l.secondaries, a)
	}
}

// Primary is NBR(I, addr) of §4.1.5: the primary address of the neighbour that has an
// address. It is invalid if there is none.
func (l *Link) Primary(addr netip.Addr) netip.Addr {
	if l.neighbors[addr] != nil {
		return addr
	}
	if n := l.secondaries[addr]; n != nil {
		return n.Addr
	}
	return netip.Addr{}
}

// loseFormerSelves ends the neighbours whose addresses a new one lists as its own. It has
// changed its primary address with no goodbye, and would take a Prune to the old one as meant for it.
func (l *Link) loseFormerSelves(n *Neighbor) {
	for _, a := range n.Hello.Addresses {
		if former := l.neighbors[a]; former != nil && former != n {
			l.lose(former)
		}
	}
}
