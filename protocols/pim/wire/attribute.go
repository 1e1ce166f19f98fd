package wire

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Join attributes: RFC 5384 §3.4.

const (
	attributeEncoding = 1

	transitiveBit, endBit = 0x80, 0x40
	attributeTypeMask     = 0x3f
)

// An Attribute says something of the tree that an entry joins.
type Attribute struct {
	Type       uint8
	Transitive bool   // a router that does not know the type passes it on
	Value      []byte // up to 255 octets
}

// Len returns the length of some attributes on the wire.
func Len(attributes ...Attribute) (length int) {
	for _, a := range attributes {
		length += 2 + len(a.Value)
	}
	return length
}

func appendAttributes(b []byte, attributes []Attribute) []byte {
	for n, a := range attributes {
		first := a.Type | flag(a.Transitive, transitiveBit) | flag(n == len(attributes)-1, endBit)
		b = append(append(b, first, byte(len(a.Value))), a.Value...)
	}
	return b
}

func (r *reader) attributes() (all []Attribute) {
	for first := uint8(0); first&endBit == 0 && !r.failed(); {
		first = r.Uint8()
		all = append(all, Attribute{Type: first & attributeTypeMask, Transitive: first&transitiveBit != 0, Value: r.Bytes(int(r.Uint8()))})
	}
	return all
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

// Extensions holds the numbers that a router gives Coppice's attributes and its
// failure message. Zero means that it lacks one.
type Extensions struct {
	LHR, QoS uint8
	Failure  Type
	Features Features
}

// Features is a set of the parts of QoS that not every router with that attribute has.
type Features uint8

// The features.
const (
	// TakesHopByHop says that the router reads failure messages that come hop by hop.
	TakesHopByHop Features = 1 << iota
	// KnowsQueueDepth says that it reads that option, which others skip.
	KnowsQueueDepth
	// ReleasesOnFailure says that it acts on failure messages, so it wants them even if it is no LHR.
	ReleasesOnFailure
)

// Has reports whether a feature is in the set.
func (s Features) Has(f Features) bool { return s&f != 0 }

// Option returns the Hello option that announces them.
func (x Extensions) Option(kind uint16) Option {
	return Option{Type: kind, Value: []byte{x.LHR, x.QoS, byte(x.Failure), byte(x.Features)}}
}

// Extensions reads that option.
func (h Hello) Extensions(kind uint16) Extensions {
	for _, o := range h.Others {
		if o.Type == kind && len(o.Value) == 4 && h.JoinAttributes {
			return Extensions{LHR: o.Value[0], QoS: o.Value[1], Failure: Type(o.Value[2]), Features: Features(o.Value[3])}
		}
	}
	return Extensions{}
}

// Needs is the value of the QoS attribute.
type Needs struct {
	qos.Request

	Station netip.Addr // to tell of a failure; may be invalid
}

// Attribute returns it as an attribute of some type.
func (n Needs) Attribute(kind uint8, f inet.Family) Attribute {
	if !n.Station.IsValid() {
		n.Station = f.Zero()
	}
	return Attribute{Type: kind, Value: n.AppendOptions(inet.AppendAddrs([]byte{0, n.Flags()}, n.Station))}
}

// Needs reads that.
func (a Attribute) Needs(f inet.Family) (n Needs, valid bool) {
	r := octets.NewReader(a.Value)
	flags, station := uint8(r.Uint16()), r.Addr(f)
	n.Request, valid = qos.Read(flags, r.Bytes(r.Len()))
	if inet.IsRoutableSource(station) && n.Options() != 0 {
		n.Station = station
	}
	return n, valid && !r.Short()
}
