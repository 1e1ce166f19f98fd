package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

// Kernel is what a routing engine needs to know of the machine that it runs on.
type Kernel interface {
	// Track returns the path to an address. Until Untrack, the driver reports
	// each change to the engine's SetPath.
	Track(addr netip.Addr) Path
	Untrack(addr netip.Addr)
	// Traffic returns what a route has accepted.
	Traffic(c inet.Channel) inet.Traffic
}

// A LinkMeter is a [Kernel] that also counts what each interface hears.
type LinkMeter interface {
	// Heard returns a number that changes whenever routable multicast comes in by an
	// interface, whether or not it has a route.
	Heard(name string, f inet.Family) uint64
}

// A MergeMeter is a [Kernel] that also tells what merging a channel's two paths involves.
type MergeMeter interface {
	// MergeLoad is zero for a channel with no route.
	MergeLoad(c inet.Channel) MergeLoad
}

// MergeLoad is a channel as the merge sees it.
type MergeLoad struct {
	// Rate is the packets that the route has lately accepted in a second, merged or not.
	Rate uint64
	// Unsettled is how much longer the merge needs the route's paths as they are. It may have
	// dropped packets of the second that the first has yet to bring, or hold some for their order.
	Unsettled time.Duration
	// Disjoint says that the paths carry different packets, so that only one is forwarded.
	Disjoint bool
}

// Add returns the load of two channels together.
func (l MergeLoad) Add(other MergeLoad) MergeLoad {
	return MergeLoad{Rate: l.Rate + other.Rate, Unsettled: max(l.Unsettled, other.Unsettled), Disjoint: l.Disjoint || other.Disjoint}
}

// MergeLoadOf is zero if the kernel is no [MergeMeter].
func MergeLoadOf(k Kernel, c inet.Channel) MergeLoad {
	if meter, is := k.(MergeMeter); is {
		return meter.MergeLoad(c)
	}
	return MergeLoad{}
}

// A Path is the unicast route to an address. It has no hops if there is none.
type Path struct {
	Hops []Hop // of equal cost
	// Preference ranks the kind of route and Cost the route. Lower is better.
	Preference, Cost uint32
	Local            bool // the address is this machine's own
	Default          bool // no route is more specific than the default one
	Bits             int  // the length of the route's prefix
	Origin           Origin

	// Fallbacks are the routes that would be used if this one were gone, best first.
	// They have none of their own.
	Fallbacks []Path
}

// An Origin says where a reverse path is known from. It is zero for the unicast routes.
type Origin struct {
	Kind   OriginKind
	Prefix netip.Prefix // that matched
}

// OriginKind names a source of reverse paths.
type OriginKind uint8

// The kinds.
const (
	UnicastRoute     OriginKind = iota
	StaticRoute                 // one that serves only multicast
	MulticastTable              // a table of the kernel's that is consulted first
	ConnectedSources            // a setting of PIM's interface
)

// A Hop is one way out. Its gateway may be of either family, and is invalid in
// a route that names only an interface.
type Hop struct {
	Interface string
	Gateway   netip.Addr
}

// Equal reports whether two paths are the same.
func (p Path) Equal(q Path) bool {
	return p.Preference == q.Preference && p.Cost == q.Cost && p.Local == q.Local && p.Default == q.Default && p.Bits == q.Bits &&
		p.Origin == q.Origin && slices.Equal(p.Hops, q.Hops) && slices.EqualFunc(p.Fallbacks, q.Fallbacks, Path.Equal)
}
