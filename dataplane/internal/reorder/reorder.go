// Package reorder decides in which order, and when, the packets that have come early are sent.
// It is pure: package forward feeds it from the kernel, and does the sending.
//
// Each channel has a gate in the kernel, whose [Turn] says how far the channel has been
// forwarded. The programs send a packet whose turn it is by themselves, and hand over a copy of
// one that is early. So a [Queue] holds many packets that it never has to send: when their turn
// comes, the slower path brings them. Its work is to fill in what that path loses, to give up on
// what both have lost, and to catch up afterwards.
package reorder

import "time"

// A Turn is the word of a gate, with its lowest bit clear.
type Turn uint64

// An Instant is a time on the kernel's monotonic clock.
type Instant = time.Duration

// A Side is one of a channel's two paths or legs: 0 or 1.
type Side uint8

// Sides are a set of sides, with a bit for each.
type Sides uint8

// Has reports whether the set has a side.
func (s Sides) Has(side Side) bool { return s>>side&1 != 0 }

// A Packet is a copy that waits.
type Packet struct {
	Data    []byte
	Ifindex uint32 // of the interface that brought it
	Hash    uint64
	Side    Side

	// Position is its ordinal on its path, or its extended sequence number. It takes up Span of those.
	Position uint64
	Span     uint32

	First     bool   // no other copy had come
	Twin      uint32 // if one had, that one's ordinal
	Recurring bool   // its stream repeats it, so Twin may be that of another copy
	Owed      bool   // no copy had been forwarded
	OnTrial   bool   // its path was not known to carry the same stream

	Came    Instant
	Spacing time.Duration // since the last packet on its side

	// Done is set by whoever has taken its [Step].
	Done bool

	removed bool
}

// Conditions are what a queue must know of its channel.
type Conditions struct {
	Now Instant
	// Heard is the time up to which all packets have been added. A busy daemon is behind with that.
	Heard Instant
	// Limit is how long a packet waits for those before it. With zero, none waits at all.
	Limit time.Duration

	// A trusted path's packets need not wait for the other's. A foreign path's are not to be sent.
	Trusted, Foreign Sides
	// Reached is the position that the slower leg has come to.
	Reached uint64
}

func (c *Conditions) overdue(p *Packet) bool { return c.Limit == 0 || c.Heard-p.Came >= c.Limit }

// A Step is what is to be done next with a gate.
type Step struct {
	Packet *Packet
	Send   bool
	Then   Turn
}

// A Queue holds one channel's packets.
type Queue interface {
	Add(*Packet)
	// Passed removes and returns a packet whose turn is over, or nil.
	Passed(Turn) *Packet
	// Next returns the next step, if any is due. Call it once Passed has returned nil.
	Next(Turn, *Conditions) (Step, bool)
	Len() int
}
