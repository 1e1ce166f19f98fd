// Package qos is the quality of service that a listener may ask of the path to it.
//
// A [Request] travels in IGMP and MLD reports to the last-hop router, and in PIM Joins from
// there to the source. Each router merges the requests that it gets, and passes one on.
// All three protocols use the same encoding.
package qos

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// An Option is one kind of need. Its number is its type on the wire, and the error
// code when it cannot be met.
type Option uint8

// The options.
const (
	MinBandwidth Option = 1 + iota
	MaxBandwidth
	PacketSize
	Latency
	Priority
	QueueDepth
)

// Known reports whether it is one of those.
func (o Option) Known() bool { return o >= MinBandwidth && o <= QueueDepth }

func (o Option) String() string {
	if !o.Known() {
		return fmt.Sprint("ERROR_", uint8(o))
	}
	return [...]string{"MINIMUM_BANDWIDTH", "MAXIMUM_BANDWIDTH", "PACKET_SIZE", "LATENCY", "PRIORITY", "QUEUE_DEPTH"}[o-1]
}

// Options is a set of options.
type Options uint8

// If returns a set of the option if a condition holds, or else an empty one.
func (o Option) If(holds bool) Options {
	if holds {
		return 1 << o
	}
	return 0
}

// Has reports whether an option is in the set.
func (s Options) Has(o Option) bool { return s&(1<<o) != 0 }

// All yields the options in the set.
func (s Options) All(yield func(Option) bool) {
	for o := MinBandwidth; o.Known(); o++ {
		if s.Has(o) && !yield(o) {
			return
		}
	}
}

// A Rate is in kilobits of IP packets per second.
type Rate uint32

// MaxPriority is the highest DSCP.
const MaxPriority = 63

// usualDepth is the packets that Linux lets a queue hold by default.
const usualDepth = 1000

// A Request is a listener's needs. An option that is zero is absent, and a request
// with no option is the zero Request.
type Request struct {
	Min      Rate          `json:"min,omitzero"`
	Max      Rate          `json:"max,omitzero"`
	Latency  time.Duration `json:"latency,omitzero"`  // in whole microseconds
	Size     uint16        `json:"size,omitzero"`     // of the largest IP packet
	Priority uint8         `json:"priority,omitzero"` // a DSCP
	Depth    uint16        `json:"depth,omitzero"`    // of the output queue, in packets

	Notify   bool `json:"notify,omitzero"`   // N: tell of a failure
	Continue bool `json:"continue,omitzero"` // F: deliver even so
}

// Options returns the options that are present.
func (r Request) Options() Options {
	return MinBandwidth.If(r.Min > 0) | MaxBandwidth.If(r.Max > 0) | PacketSize.If(r.Size > 0) |
		Latency.If(r.Latency > 0) | Priority.If(r.Priority > 0) | QueueDepth.If(r.Depth > 0)
}

// Tidy clears the flags of a request that has no option left.
func (r Request) Tidy() Request {
	if r.Options() == 0 {
		return Request{}
	}
	return r
}

// least returns the smaller of two values, of which zero is absent.
func least[T Rate | time.Duration](a, b T) T { return min(cmp.Or(a, b), cmp.Or(b, a)) }

// With merges two requests on one link, where the stricter wins.
func (r Request) With(s Request) Request {
	return Request{
		Min:      max(r.Min, s.Min),
		Max:      least(r.Max, s.Max),
		Latency:  least(r.Latency, s.Latency),
		Size:     max(r.Size, s.Size),
		Priority: max(r.Priority, s.Priority),
		Depth:    max(r.Depth, s.Depth),
		Notify:   r.Notify || s.Notify,
		Continue: r.Continue || s.Continue,
	}
}

// Branches merges the requests of several outgoing interfaces into the one that goes
// upstream. There, no interface's request may throttle or cut off another interface.
type Branches struct {
	merged       Request
	largestMax   Rate
	anyUnlimited bool // some link sets no maximum
	anyUsual     bool // some link leaves its queue at the usual depth
	anyPlain     bool // some link asks for nothing
}

// Add takes one link's request, which may be zero.
func (b *Branches) Add(r Request) {
	b.merged = b.merged.With(r)
	b.largestMax = max(b.largestMax, r.Max)
	b.anyUnlimited = b.anyUnlimited || r.Max == 0
	b.anyUsual = b.anyUsual || r.Depth == 0
	b.anyPlain = b.anyPlain || r == Request{}
}

// Request returns what to ask for.
func (b *Branches) Request() Request {
	r := b.merged
	r.Continue = r.Continue || b.anyPlain
	r.Max = b.largestMax
	if b.anyUnlimited {
		r.Max = 0
	}
	if b.anyUsual && r.Depth < usualDepth {
		r.Depth = 0
	}
	return r.Tidy()
}

// A Budget holds what is reserved on each interface. Both families share one.
type Budget map[string]uint64

// Flags returns an octet that ends in the N and F bits.
func (r Request) Flags() (flags uint8) {
	if r.Notify {
		flags |= 2
	}
	if r.Continue {
		flags |= 1
	}
	return flags
}

// AppendOptions appends each option as its type, the length of its value, and four octets.
func (r Request) AppendOptions(b []byte) []byte {
	values := [...]uint32{
		MinBandwidth: uint32(r.Min), MaxBandwidth: uint32(r.Max), PacketSize: uint32(r.Size),
		Latency: uint32(r.Latency.Microseconds()), Priority: uint32(r.Priority), QueueDepth: uint32(r.Depth),
	}
	for o := range r.Options().All {
		b = binary.BigEndian.AppendUint32(append(b, byte(o), 4), values[o])
	}
	return b
}

// Read reads options up to the end, or to a type of zero. It skips unknown ones.
func Read(flags uint8, options []byte) (r Request, valid bool) {
	r.Notify = flags&2 != 0
	r.Continue = flags&1 != 0
	for in := octets.NewReader(options); in.Len() > 0; {
		option := Option(in.Uint8())
		if option == 0 {
			break
		}
		octets := in.Bytes(int(in.Uint8()))
		if in.Short() || option.Known() && len(octets) > 4 {
			return Request{}, false
		}
		var value uint32
		for _, octet := range octets {
			value = value<<8 | uint32(octet)
		}
		switch option {
		case MinBandwidth:
			r.Min = Rate(value)
		case MaxBandwidth:
			r.Max = Rate(value)
		case PacketSize:
			r.Size = uint16(min(value, math.MaxUint16))
		case Latency:
			r.Latency = time.Duration(value) * time.Microsecond
		case Priority:
			r.Priority = uint8(min(value, MaxPriority))
		case QueueDepth:
			r.Depth = uint16(min(value, math.MaxUint16))
		}
	}
	return r.Tidy(), true
}
