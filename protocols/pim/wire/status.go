package wire

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// The Status option has a number for private use (RFC 7761 §4.9.2). Its value begins with
// a signature, which tells it from another maker's option of that number.
const (
	optionStatus    = 65102
	statusSignature = "Copp"
)

// The flags of a status, and those of a subnet.
const (
	standbyBit = 1 << iota
	coveringBit
	drainedBit
	probingBit
	strangerBit

	deafBit     = 0x01
	thisLinkBit = 0x02
)

// MaxSubnets bounds the subnets of a [Status], and its link prefixes. Any more are not read.
const MaxSubnets = 32

// Status is the Hello option by which Coppice's routers back each other up.
type Status struct {
	// Standby says that the sender stands by for the other forwarders on this link.
	Standby bool
	// Covering says that it forwards some channel here in another router's place. The DR
	// then sends an Assert at the first packet of each channel that it forwards.
	Covering bool
	// Drained asks the neighbours to join elsewhere, if they can.
	Drained bool
	// Probing asks for a Hello at once, since the sender has stopped hearing this link.
	Probing bool
	// Stranger is a router whose messages the sender has ignored, since it was no neighbour.
	// It is to send a Hello and its Joins again. It is invalid if there is none.
	Stranger netip.Addr
	// Subnets are those of the links that the sender watches for silence.
	Subnets []Subnet
	// LinkPrefixes are those that the sender reaches on this link with no gateway.
	LinkPrefixes []netip.Prefix
}

// A Subnet is one that a router is attached to.
type Subnet struct {
	Prefix netip.Prefix
	Deaf   bool // it hears nothing there, so it cannot forward that subnet's sources
}

// Equal reports whether two statuses are the same.
func (s Status) Equal(t Status) bool {
	return s.flags() == t.flags() && s.Stranger == t.Stranger && slices.Equal(s.Subnets, t.Subnets) && slices.Equal(s.LinkPrefixes, t.LinkPrefixes)
}

func (s Status) flags() byte {
	return flag(s.Standby, standbyBit) | flag(s.Covering, coveringBit) | flag(s.Drained, drainedBit) |
		flag(s.Probing, probingBit) | flag(s.Stranger.IsValid(), strangerBit)
}

// Option returns the status as a Hello option.
func (s Status) Option() Option {
	value := append([]byte(statusSignature), s.flags(), 0)
	if s.Stranger.IsValid() {
		value = appendUnicast(value, s.Stranger)
	}
	for _, subnet := range s.Subnets {
		value = appendMasked(value, subnet.Prefix.Addr(), flag(subnet.Deaf, deafBit), subnet.Prefix.Bits())
	}
	for _, p := range s.LinkPrefixes {
		value = appendMasked(value, p.Addr(), thisLinkBit, p.Bits())
	}
	return Option{Type: optionStatus, Value: value}
}

// Status reads that option. One that is malformed counts as absent.
func (h Hello) Status() (s Status, present bool) {
	for _, o := range h.Others {
		body, signed := bytes.CutPrefix(o.Value, []byte(statusSignature))
		if o.Type == optionStatus && signed {
			return readStatus(body)
		}
	}
	return Status{}, false
}

func readStatus(body []byte) (s Status, valid bool) {
	r := &reader{Reader: octets.NewReader(body)}
	flags := r.Uint8()
	r.Uint8() // reserved
	s = Status{
		Standby:  flags&standbyBit != 0,
		Covering: flags&coveringBit != 0,
		Drained:  flags&drainedBit != 0,
		Probing:  flags&probingBit != 0,
	}
	if flags&strangerBit != 0 {
		s.Stranger = r.unicast()
	}
	for r.Len() > 0 && !r.failed() {
		f, flags, bits := r.family(), r.Uint8(), int(r.Uint8())
		prefix := netip.PrefixFrom(r.Addr(f), bits)
		r.require(prefix.IsValid())
		switch thisLink := flags&thisLinkBit != 0; {
		case thisLink && len(s.LinkPrefixes) < MaxSubnets:
			s.LinkPrefixes = append(s.LinkPrefixes, prefix)
		case !thisLink && len(s.Subnets) < MaxSubnets:
			s.Subnets = append(s.Subnets, Subnet{Prefix: prefix, Deaf: flags&deafBit != 0})
		}
	}
	if r.failed() {
		return Status{}, false
	}
	return s, true
}
