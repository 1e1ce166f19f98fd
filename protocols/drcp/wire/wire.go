// Package wire is the codec for DRCP, in the framing of IEEE 802.1AX-2014, with
// Coppice's own TLV. docs/portals.md has the layout.
package wire

import (
	"bytes"
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// EtherType is DRCP's.
const EtherType = 0x8952

// Destination returns the group address, which no two-port relay stops.
func Destination() lag.MAC { return lag.MAC{0x01, 0x80, 0xc2, 0, 0, 0x03} }

// A Message is a [PDU] or a [Copy].
type Message interface {
	Encode() []byte
}

// A PDU is a DRCPDU.
type PDU struct {
	Portal lag.System
	Settings

	OperKey               uint16
	ShortTimeout, Expired bool
	InSync                bool
	// Home is the sender. Neighbor is the receiver as the sender knows it, in the
	// standard's fields only. Other is the sender's other neighbour. A zero Key
	// means that one is absent.
	Home, Neighbor, Other System
}

// Settings is what the two ends of an IPL must agree on.
type Settings struct {
	Number, NeighborNumber          uint8
	ThreeSystems, LoopBreak         bool
	Systems                         uint8 // as configured, or zero
	PortAlgorithm, GatewayAlgorithm lag.Algorithm
	PortDigest, GatewayDigest       lag.Digest
	ServiceDigest                   lag.Digest
	Method                          lag.Method
	IPLDigest, NetworkDigest        lag.Digest
}

// A System is the state of one system of the portal.
type System struct {
	lag.Share

	Key     uint16 // administrative, with the system's number on top
	Gateway bool

	// Version changes with the rest, but for View. It is zero without Coppice's TLV.
	Version uint32
	// View is the version of each system that this one acts on, by number less one.
	View      [3]uint32
	Hears     uint8 // a bit for each neighbour, by number
	LoopBreak uint8 // the neighbour beyond the loop-break link, or zero
	Blocked   bool  // a link that is shared by time is out of the network's topology
	Wary      bool  // a neighbour that it has lost may not know that yet
}

// Number returns the system's number.
func (s System) Number() uint8 { return uint8(s.Key >> 14) }

// A Copy is an IGMP or MLD packet that one gateway heard, for the others.
type Copy struct {
	Portal lag.MAC
	Hops   uint8 // IPLs crossed before this one
	VID    uint16
	Packet []byte
}

const (
	subtypeDRCP, subtypeCopy = 1, 0xc0

	terminator, portalTLV, configurationTLV, stateTLV, homeTLV, neighborTLV, otherTLV = 0, 1, 2, 3, 4, 5, 6
	methodTLV, encapsulationTLV, organizationTLV                                      = 16, 17, 18

	ieee = 0x0080c200
	// ours is a locally administered identifier, and the subtype.
	ours = "\x0aCpcoppice"
)

func bits(set ...bool) (b uint8) {
	for n, is := range set {
		if is {
			b |= 1 << n
		}
	}
	return b
}

func bit(b uint8, n int) bool { return b>>n&1 != 0 }

func appendTLV(b []byte, kind uint16, value []byte) []byte {
	return append(lag.Append16(b, kind<<10|uint16(len(value))), value...)
}

func append32(b []byte, values ...uint32) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return b
}

func (s System) ports() []byte {
	b := lag.Append16(nil, s.Key, s.Partner.Key)
	for _, p := range s.Ports {
		b = lag.Append16(b, p.Priority, p.Number)
	}
	return b
}

func (s System) appendExtension(b []byte) []byte {
	b = s.Partner.System.Append(append32(append32(b, s.Version), s.View[:]...))
	b = append(b, s.Hears, s.LoopBreak, s.Candidates, bits(s.Heard, s.Fallback, s.Blocked, s.Wary))
	for _, p := range s.Ports {
		b = lag.Append16(b, p.Link)
	}
	return b
}

// Encode returns what follows the EtherType.
func (p PDU) Encode() []byte {
	// The emulated system's aggregator has the portal's own identifier.
	b := appendTLV([]byte{subtypeDRCP, 1}, portalTLV, p.Portal.Append(p.Portal.Append(nil)))
	topology := p.Number | p.NeighborNumber<<2 | bits(p.ThreeSystems, p.PortAlgorithm == p.GatewayAlgorithm, p.LoopBreak)<<4
	configuration := append32(lag.Append16([]byte{topology}, p.OperKey), uint32(p.PortAlgorithm), uint32(p.GatewayAlgorithm))
	b = appendTLV(b, configurationTLV, append(append(configuration, p.PortDigest[:]...), p.GatewayDigest[:]...))
	b = appendTLV(b, stateTLV, []byte{bits(p.Home.Gateway, p.Neighbor.Gateway, p.Other.Gateway, p.Neighbor.Key != 0, p.ShortTimeout, p.InSync, p.InSync, p.Expired)})
	b = appendTLV(appendTLV(b, homeTLV, p.Home.ports()), neighborTLV, p.Neighbor.ports())
	extension := p.Home.appendExtension(append(append([]byte(ours), p.Systems), p.ServiceDigest[:]...))
	if p.Other.Key != 0 {
		b, extension = appendTLV(b, otherTLV, p.Other.ports()), p.Other.appendExtension(extension)
	}
	b = appendTLV(b, methodTLV, append32(nil, ieee|uint32(p.Method)))
	if p.Method >= lag.ByTag {
		b = appendTLV(b, encapsulationTLV, append(p.IPLDigest[:], p.NetworkDigest[:]...))
	}
	return appendTLV(appendTLV(b, organizationTLV, extension), terminator, nil)
}

// Encode returns what follows the EtherType.
func (c Copy) Encode() []byte {
	return append(lag.Append16(append([]byte{subtypeCopy, c.Hops}, c.Portal[:]...), c.VID), c.Packet...)
}

// Decode reads what follows the EtherType. Its error is an [inet.Drop].
func Decode(b []byte) (Message, error) {
	r := octets.NewReader(b)
	switch subtype, second := r.Uint8(), r.Uint8(); subtype {
	case subtypeDRCP:
		return decodePDU(r)
	case subtypeCopy:
		c := Copy{Hops: second}
		copy(c.Portal[:], r.Bytes(len(c.Portal)))
		c.VID, c.Packet = r.Uint16(), r.Bytes(r.Len())
		if r.Short() {
			return nil, inet.DropMalformed
		}
		return c, nil
	}
	return nil, inet.DropUnsupported
}

func decodePDU(r *octets.Reader) (Message, error) {
	var values [organizationTLV + 1][]byte
	for r.Len() > 0 {
		head := r.Uint16()
		kind, value := int(head>>10), r.Bytes(int(head&0x3ff))
		if kind == terminator {
			break
		}
		if kind < organizationTLV || kind == organizationTLV && bytes.HasPrefix(value, []byte(ours)) {
			values[kind] = value
		}
	}
	if r.Short() || len(values[portalTLV]) != 16 || len(values[configurationTLV]) != 43 || len(values[stateTLV]) != 1 {
		return nil, inet.DropMalformed
	}
	p := PDU{Portal: lag.ReadSystem(octets.NewReader(values[portalTLV][8:]))}
	c, state := octets.NewReader(values[configurationTLV]), values[stateTLV][0]
	topology := c.Uint8()
	p.Number, p.NeighborNumber, p.ThreeSystems, p.LoopBreak = topology&3, topology>>2&3, bit(topology, 4), bit(topology, 6)
	p.OperKey, p.PortAlgorithm, p.GatewayAlgorithm = c.Uint16(), lag.Algorithm(c.Uint32()), lag.Algorithm(c.Uint32())
	p.PortDigest, p.GatewayDigest = lag.Digest(c.Bytes(16)), lag.Digest(c.Bytes(16))
	p.ShortTimeout, p.InSync, p.Expired = bit(state, 4), bit(state, 5) && bit(state, 6), bit(state, 7)
	if method := values[methodTLV]; len(method) == 4 {
		p.Method = lag.Method(method[3])
	}
	if digests := values[encapsulationTLV]; len(digests) == 32 && p.Method >= lag.ByTag {
		p.IPLDigest, p.NetworkDigest = lag.Digest(digests), lag.Digest(digests[16:])
	}

	valid := p.Home.readPorts(values[homeTLV], bit(state, 0)) && p.Neighbor.readPorts(values[neighborTLV], bit(state, 1)) &&
		(values[otherTLV] == nil || p.Other.readPorts(values[otherTLV], bit(state, 2)))
	if p.Other.Key == 0 {
		p.Other = System{}
	}
	if extension := values[organizationTLV]; extension != nil {
		e := octets.NewReader(extension[len(ours):])
		p.Systems = e.Uint8()
		copy(p.ServiceDigest[:], e.Bytes(len(p.ServiceDigest)))
		p.Home.readExtension(e)
		if p.Other.Key != 0 {
			p.Other.readExtension(e)
		}
		valid = valid && !e.Short()
	}
	if !valid {
		return nil, inet.DropMalformed
	}
	return p, nil
}

func (s *System) readPorts(value []byte, gateway bool) bool {
	if len(value) < 4 || len(value)%4 != 0 || len(value) > 4+4*lag.MaxMembers {
		return false
	}
	r := octets.NewReader(value)
	for s.Key, s.Partner.Key, s.Gateway = r.Uint16(), r.Uint16(), gateway; r.Len() > 0; {
		s.Ports = append(s.Ports, lag.Port{PortID: lag.PortID{Priority: r.Uint16(), Number: r.Uint16()}})
	}
	return true
}

func (s *System) readExtension(r *octets.Reader) {
	s.Version, s.View = r.Uint32(), [3]uint32{r.Uint32(), r.Uint32(), r.Uint32()}
	s.Partner.System, s.Hears, s.LoopBreak, s.Candidates = lag.ReadSystem(r), r.Uint8(), r.Uint8(), r.Uint8()
	flags := r.Uint8()
	s.Heard, s.Fallback, s.Blocked, s.Wary = bit(flags, 0), bit(flags, 1), bit(flags, 2), bit(flags, 3)
	for n := range s.Ports {
		s.Ports[n].Link = r.Uint16()
	}
}
