package wire

import (
	"bytes"
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The lengths of some values.
const (
	systemIDLen      = 8
	inForceLen       = 8
	digestLen        = len(lag.Digest{})
	configurationLen = 11 + 2*digestLen
)

// Decode reads what follows the EtherType. Its error is an [inet.Drop].
func Decode(b []byte) (Message, error) {
	r := octets.NewReader(b)
	var m Message
	valid := true
	subtype := r.Uint8()
	switch subtype {
	case subtypeDRCP:
		r.Uint8() // any version is accepted
		m, valid = decodePDU(readTLVs(r))
	case subtypeCopy:
		m = Copy{Hops: r.Uint8(), Portal: r.MAC(), VID: r.Uint16(), Packet: r.Bytes(r.Len())}
	default:
		return nil, inet.DropUnsupported
	}
	if !valid || r.Short() {
		return nil, inet.DropMalformed
	}
	return m, nil
}

// tlvs holds the values by type. One that is absent is nil.
type tlvs [organizationTLV + 1][]byte

// readTLVs skips unknown types, and the TLVs of other organisations.
func readTLVs(r *octets.Reader) *tlvs {
	var values tlvs
	for r.Len() > 0 {
		header := r.Uint16()
		kind := int(header >> lengthBits)
		value := r.Bytes(int(header & (1<<lengthBits - 1)))
		if kind == terminator {
			break
		}
		if kind < organizationTLV || kind == organizationTLV && bytes.HasPrefix(value, []byte(coppiceID)) {
			values[kind] = value
		}
	}
	return &values
}

func decodePDU(values *tlvs) (p PDU, valid bool) {
	if len(values[portalTLV]) != 2*systemIDLen || len(values[configurationTLV]) != configurationLen || len(values[stateTLV]) != 1 {
		return p, false
	}
	if !validPorts(values[homeTLV]) || !validPorts(values[neighborTLV]) || values[otherTLV] != nil && !validPorts(values[otherTLV]) {
		return p, false
	}
	p.Portal = readSystemID(octets.NewReader(values[portalTLV][systemIDLen:]))
	p.readConfiguration(octets.NewReader(values[configurationTLV]))
	p.Home.readPorts(octets.NewReader(values[homeTLV]))
	p.Neighbor.readPorts(octets.NewReader(values[neighborTLV]))
	p.Other.readPorts(octets.NewReader(values[otherTLV]))
	p.decodeState(values[stateTLV][0])
	if p.Other.Key == 0 {
		p.Other = System{}
	}
	if method := values[methodTLV]; len(method) == 4 {
		p.Method = lag.Method(method[3])
	}
	if digests := values[encapsulationTLV]; len(digests) == 2*digestLen && p.Method >= lag.ByTag {
		p.IPLDigest = lag.Digest(digests)
		p.NetworkDigest = lag.Digest(digests[digestLen:])
	}
	if values[organizationTLV] == nil {
		return p, true
	}
	extension := octets.NewReader(values[organizationTLV][len(coppiceID):])
	p.readExtension(extension)
	return p, !extension.Short()
}

func (p *PDU) readConfiguration(r *octets.Reader) {
	topology := r.Uint8()
	p.Number = topology & 3
	p.NeighborNumber = topology >> 2 & 3
	p.ThreeSystems = octets.Flag(topology, 4)
	p.LoopBreak = octets.Flag(topology, 6)
	p.OperKey = r.Uint16()
	p.PortAlgorithm = lag.Algorithm(r.Uint32())
	p.GatewayAlgorithm = lag.Algorithm(r.Uint32())
	copy(p.PortDigest[:], r.Bytes(digestLen))
	copy(p.GatewayDigest[:], r.Bytes(digestLen))
}

func (p *PDU) decodeState(state uint8) {
	p.Home.Gateway = octets.Flag(state, 0)
	p.Neighbor.Gateway = octets.Flag(state, 1)
	p.Other.Gateway = octets.Flag(state, 2)
	p.ShortTimeout = octets.Flag(state, 4)
	p.InSync = octets.Flag(state, 5) && octets.Flag(state, 6)
	p.Expired = octets.Flag(state, 7)
}

// validPorts checks a Ports Information TLV: two keys, and four octets for each port.
func validPorts(value []byte) bool {
	return len(value) >= 4 && len(value)%4 == 0 && len(value) <= 4+4*lag.MaxMembers
}

func (s *System) readPorts(r *octets.Reader) {
	s.Key = r.Uint16()
	s.Partner.Key = r.Uint16()
	for r.Len() > 0 {
		s.Ports = append(s.Ports, lag.Port{PortID: lag.PortID{Priority: r.Uint16(), Number: r.Uint16()}})
	}
}

func (p *PDU) readExtension(r *octets.Reader) {
	p.Systems = r.Uint8()
	copy(p.ServiceDigest[:], r.Bytes(digestLen))
	p.Home.readExtension(r)
	if p.Other.Key != 0 {
		p.Other.readExtension(r)
	}
	if r.Len() >= inForceLen {
		p.InForce = binary.BigEndian.Uint64(r.Bytes(inForceLen))
	}
}

func (s *System) readExtension(r *octets.Reader) {
	s.Version = r.Uint32()
	for n := range s.View {
		s.View[n] = r.Uint32()
	}
	s.Partner.System = readSystemID(r)
	s.Hears = r.Uint8()
	s.LoopBreak = r.Uint8()
	s.Candidates = r.Uint8()
	flags := r.Uint8()
	s.Heard = octets.Flag(flags, 0)
	s.Fallback = octets.Flag(flags, 1)
	s.Blocked = octets.Flag(flags, 2)
	s.TakeoverPending = octets.Flag(flags, 3)
	s.Mismatched = octets.Flag(flags, 4)
	for n := range s.Ports {
		s.Ports[n].Link = r.Uint16()
	}
}

func readSystemID(r *octets.Reader) lag.System { return lag.System{Priority: r.Uint16(), MAC: r.MAC()} }
