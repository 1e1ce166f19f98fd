package wire

import "github.com/coppice-net/coppice/protocols/internal/octets"

// Encode returns what follows the EtherType.
func (p PDU) Encode() []byte {
	b := []byte{subtypeLACP, p.Version}
	b = appendTLV(b, actorTLV, p.Actor.encode())
	b = appendTLV(b, partnerTLV, p.Partner.encode())
	b = appendTLV(b, collectorTLV, octets.Append16(nil, p.CollectorDelay))
	if p.Algorithm == 0 {
		return terminate(b)
	}
	b = appendTLV(b, algorithmTLV, octets.Append32(nil, uint32(p.Algorithm)))
	b = appendTLV(b, digestTLV, append(octets.Append16(nil, p.Link), p.Lists[:]...))
	if p.Long {
		b = p.Carried.appendTLVs(b)
	}
	b = appendTLV(b, mappingTLV, p.Mapping[:])
	return terminate(b)
}

func (i Info) encode() []byte {
	b := octets.Append16(nil, i.System.Priority)
	b = append(b, i.System.MAC[:]...)
	b = octets.Append16(b, i.Key, i.Port.Priority, i.Port.Number)
	return append(b, byte(i.State))
}

func (c *Carried) appendTLVs(b []byte) []byte {
	for part := range maskParts {
		value := c.Mask[part*maskPartLen:][:maskPartLen]
		if part == 0 {
			flags := octets.Flags(c.Agreed, c.Isolated, c.DiscardWrong)
			value = append([]byte{flags}, value...)
		}
		b = appendTLV(b, maskTLV+part, value)
	}
	return b
}

// Encode returns what follows the EtherType.
func (m Marker) Encode() []byte {
	const version = 1
	kind := byte(markerRequestTLV)
	if m.Response {
		kind = markerResponseTLV
	}
	b := []byte{subtypeMarker, version, kind, markerTLVLen}
	b = octets.Append16(b, m.Port)
	b = append(b, m.System[:]...)
	b = octets.Append32(b, m.Transaction)
	return terminate(b)
}

// appendTLV fills the value up with zeros.
func appendTLV(b []byte, kind int, value []byte) []byte {
	b = append(b, byte(kind), byte(tlvHeaderLen+valueLen[kind]))
	b = append(b, value...)
	return append(b, make([]byte, valueLen[kind]-len(value))...)
}

// terminate appends the terminator, which is all zeros, and the padding.
func terminate(b []byte) []byte {
	return append(b, make([]byte, max(tlvHeaderLen, minLen-len(b)))...)
}
