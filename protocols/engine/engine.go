// Package engine holds the types that the protocol engines share, and says how to drive one.
//
// An engine has no goroutine, socket, clock or lock. Each of its methods takes
// an event and the current [Instant]. Flush then returns what the events since
// the last Flush call for: packets to send, and the entries that changed. The
// engine reuses those slices, so they are valid only until its next call.
// Deadline says when to call Advance, which runs the timers.
package engine

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A Link is an interface as one address family sees it.
type Link struct {
	Name string
	MTU  int
	// Addr is the source of control packets. It is invalid while the link is
	// down or has no usable address.
	Addr netip.Addr
	// Prefixes holds every address of the interface, of both families.
	Prefixes []netip.Prefix
	// Routes holds the further prefixes of the family that the kernel reaches on the link
	// with no gateway. The default route is not among them.
	Routes []netip.Prefix
	// PointToPoint is set if only one other machine can be on the link, as on PPP or a tunnel.
	PointToPoint bool
}

// Up reports whether a protocol can run on the link.
func (l Link) Up() bool { return l.Addr.IsValid() }

// Owns reports whether a is one of the interface's addresses.
func (l Link) Owns(a netip.Addr) bool {
	return a == l.Addr && !a.IsUnspecified() || slices.ContainsFunc(l.Prefixes, func(p netip.Prefix) bool { return p.Addr() == a })
}

// OnSubnet reports whether a is on one of the interface's subnets.
func (l Link) OnSubnet(a netip.Addr) bool {
	return slices.ContainsFunc(l.Prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
}

// Unnumbered reports whether the link has no IPv4 subnet, other than the link-local one.
func (l Link) Unnumbered() bool {
	return !slices.ContainsFunc(l.Prefixes, func(p netip.Prefix) bool {
		return p.Addr().Is4() && !p.IsSingleIP() && !p.Addr().IsLinkLocalUnicast()
	})
}

// Trusts reports whether a control packet's sender belongs on the link, or is within some
// further prefixes. On an unnumbered or point-to-point link any address may. IPv6 has
// link-local senders, which no router forwards.
func (l Link) Trusts(sender netip.Addr, further []netip.Prefix) bool {
	if sender.Is6() || l.PointToPoint || l.OnSubnet(sender) || l.Unnumbered() {
		return true
	}
	holds := func(p netip.Prefix) bool { return p.Contains(sender) }
	return slices.ContainsFunc(l.Routes, holds) || slices.ContainsFunc(further, holds)
}

// RegisterTunnel stands for an interface in the routes of an RP, where packets
// come out of Registers. No real one can have this name.
const RegisterTunnel = "/register"

// Translator stands for an interface in routes too. The outer channels of translations go out
// by it, and the inner ones come in by it.
const Translator = "/translation"

// A Packet is a datagram to send on an interface, or, with none, to be routed.
type Packet struct {
	inet.Datagram

	Interface string
}

// Want is what the listeners on a link say about a channel.
type Want uint8

// The three answers. Unwanted is an exception to a wanted (*,G).
const (
	Indifferent Want = iota
	Wanted
	Unwanted
)

// An Interest passes a change of [Want] from membership to routing.
type Interest struct {
	Interface string
	Channel   inet.Channel
	Want      Want
	Hints     Hints // with a wanted (*,G)
}

// GroupKey names a group on an interface.
type GroupKey struct {
	Interface string
	Group     netip.Addr
}

// Compare orders keys by interface, then group.
func (k GroupKey) Compare(l GroupKey) int {
	return cmp.Or(cmp.Compare(k.Interface, l.Interface), k.Group.Compare(l.Group))
}

// A Change carries the new state of an entry, or nil if the entry is gone.
// The state is a copy that nobody writes to again.
type Change[K comparable, S any] struct {
	Key   K
	State *S
	Was   *S // the last state, if the engine happens to have it
}

// A Complaint is something from the network that the operator should know of.
type Complaint struct {
	Interface string
	From      netip.Addr
	Err       error
}

// DropReason returns the reason within a decoder's error.
func DropReason(err error) inet.Drop {
	reason := inet.DropMalformed
	errors.As(err, &reason)
	return reason
}
