package forwarding

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// The limits of one [Boundary].
const (
	MaxBoundaryRules    = 32
	MaxBoundaryPrefixes = 256
)

// A Boundary says what may not cross an interface (RFC 2365 §5). It may name both families.
// The zero Boundary stops nothing, and nobody writes to the lists of one that is in use.
//
// A request travels against the stream that it asks for. So reports and Joins that are heard
// are judged as [Outbound], and those to be sent as [Inbound].
type Boundary struct {
	// A channel is stopped if any rule stops it.
	Rules []BoundaryRule
	// TTLThreshold keeps a packet from being forwarded out unless it came with a greater TTL.
	TTLThreshold uint8
}

// A BoundaryRule stops the channels whose group and source both match.
type BoundaryRule struct {
	Groups, Sources Selection
	Direction       Direction
}

// A Selection is the addresses within some prefixes, or all if there are none, less those within Except.
type Selection struct {
	Prefixes, Except []netip.Prefix
}

// Direction is the way in which something crosses an interface.
type Direction uint8

// The directions. A packet has one of the last two.
const (
	BothDirections Direction = iota
	Inbound
	Outbound
)

// Includes reports whether a rule of this direction applies to a packet's.
func (d Direction) Includes(packet Direction) bool { return d == BothDirections || d == packet }

// Contains reports whether an address is selected.
func (s Selection) Contains(a netip.Addr) bool {
	return inet.AllowList(s.Prefixes).Admits(a) && !inet.AnyContains(s.Except, a)
}

// covers reports whether a range lies within one of the prefixes, and has no exception.
func (s Selection) covers(r netip.Prefix) bool {
	return (len(s.Prefixes) == 0 || inet.AnyCovers(s.Prefixes, r)) && !slices.ContainsFunc(s.Except, r.Overlaps)
}

func (s Selection) equal(t Selection) bool {
	return slices.Equal(s.Prefixes, t.Prefixes) && slices.Equal(s.Except, t.Except)
}

// Stops reports whether a channel may not cross. It stops (*,G) only if it stops all the
// group's sources, and never a group that is confined to the link anyway.
func (b Boundary) Stops(c inet.Channel, d Direction) bool {
	if len(b.Rules) == 0 || !inet.IsRoutableGroup(c.Group) {
		return false
	}
	if c.IsAnySource() {
		return b.StopsRange(netip.PrefixFrom(c.Group, c.Group.BitLen()), d)
	}
	return slices.ContainsFunc(b.Rules, func(r BoundaryRule) bool {
		return r.Direction.Includes(d) && r.Groups.Contains(c.Group) && r.Sources.Contains(c.Source)
	})
}

// StopsRange reports whether one rule stops all sources of all the groups in a range. The
// announcement of an RP for such a range is stopped, in the direction in which it travels.
func (b Boundary) StopsRange(groups netip.Prefix, d Direction) bool {
	allSources := inet.FamilyOf(groups.Addr()).AllAddresses()
	return slices.ContainsFunc(b.Rules, func(r BoundaryRule) bool {
		return r.Direction.Includes(d) && r.Groups.covers(groups) && r.Sources.covers(allSources)
	})
}

// StopsTTL reports whether a packet that came with a TTL or hop limit may not be forwarded out.
func (b Boundary) StopsTTL(ttl uint8) bool { return b.TTLThreshold > 0 && ttl <= b.TTLThreshold }

// Equal reports whether two boundaries are the same.
func (b Boundary) Equal(c Boundary) bool {
	return b.TTLThreshold == c.TTLThreshold && slices.EqualFunc(b.Rules, c.Rules, func(r, s BoundaryRule) bool {
		return r.Direction == s.Direction && r.Groups.equal(s.Groups) && r.Sources.equal(s.Sources)
	})
}

// A Message is a kind of control message, or of entry in one, that a boundary may stop.
type Message uint8

// The kinds.
const (
	Report       Message = iota // a group record of IGMP or MLD
	Join                        // an entry of a Join or a Graft
	Register                    // a whole Register
	Announcement                // a range of groups for which an RP is announced
)

// A Stop tells that an engine has stopped a message at an interface's boundary. The direction
// is the message's own: [Inbound] if it was heard, and [Outbound] if it was not sent.
type Stop struct {
	Interface string
	Message   Message
	Direction Direction
}

// Stops counts stopped messages by [Message]. It has room for kinds to come.
type Stops struct {
	In, Out [8]uint64
}

// Count adds one.
func (s *Stops) Count(stop Stop) {
	if stop.Direction == Inbound {
		s.In[stop.Message]++
	} else {
		s.Out[stop.Message]++
	}
}

// StoppedPackets is what a dataplane has counted at an interface's boundary.
type StoppedPackets struct {
	In, Out uint64
	// BelowThreshold counts the copies whose TTL was too low.
	BelowThreshold uint64
}

// Add returns the sum of two counts.
func (s StoppedPackets) Add(t StoppedPackets) StoppedPackets {
	return StoppedPackets{In: s.In + t.In, Out: s.Out + t.Out, BelowThreshold: s.BelowThreshold + t.BelowThreshold}
}
