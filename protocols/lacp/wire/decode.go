package wire

import (
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Decode reads what follows the EtherType. Its error is an [inet.Drop].
func Decode(b []byte) (Message, error) {
	r := octets.NewReader(b)
	subtype := r.Uint8()
	version := r.Uint8()
	var m Message
	var valid bool
	switch subtype {
	case subtypeLACP:
		m, valid = decodePDU(r, version)
	case subtypeMarker:
		m, valid = decodeMarker(r)
	default:
		return nil, inet.DropUnsupported
	}
	if !valid || r.Short() {
		return nil, inet.DropMalformed
	}
	return m, nil
}

func decodeMarker(r *octets.Reader) (m Marker, valid bool) {
	kind := r.Uint8()
	length := r.Uint8()
	m = Marker{Response: kind == markerResponseTLV, Port: r.Uint16(), System: r.MAC(), Transaction: r.Uint32()}
	return m, (kind == markerRequestTLV || kind == markerResponseTLV) && length == markerTLVLen
}

func decodePDU(r *octets.Reader, version uint8) (p PDU, valid bool) {
	actor, hasActor := fixedTLV(r, actorTLV)
	partner, hasPartner := fixedTLV(r, partnerTLV)
	collector, hasCollector := fixedTLV(r, collectorTLV)
	p = PDU{Version: version, Actor: decodeInfo(actor), Partner: decodeInfo(partner), CollectorDelay: collector.Uint16()}
	if version >= 2 {
		p.decodeVersion2(r.Bytes(r.Len()))
	}
	return p, hasActor && hasPartner && hasCollector
}

// fixedTLV reads one of the three TLVs of version 1. They are known by their place, and
// only their lengths may be checked.
func fixedTLV(r *octets.Reader, kind int) (value *octets.Reader, valid bool) {
	r.Uint8() // the type
	length := int(r.Uint8())
	return octets.NewReader(r.Bytes(valueLen[kind])), length == tlvHeaderLen+valueLen[kind]
}

func decodeInfo(r *octets.Reader) Info {
	return Info{
		System: lag.System{Priority: r.Uint16(), MAC: r.MAC()},
		Key:    r.Uint16(),
		Port:   lag.PortID{Priority: r.Uint16(), Number: r.Uint16()},
		State:  State(r.Uint8()),
	}
}

// decodeVersion2 stops at what it cannot read, since version 1 has all of it reserved.
func (p *PDU) decodeVersion2(b []byte) {
	var partsSeen uint8
	for len(b) >= tlvHeaderLen {
		kind, length := int(b[0]), int(b[1])
		if kind == terminator || length < tlvHeaderLen || length > len(b) {
			break
		}
		value := b[tlvHeaderLen:length]
		b = b[length:]
		switch {
		case kind >= len(valueLen) || len(value) != valueLen[kind]:
		case kind == algorithmTLV:
			p.Algorithm = lag.Algorithm(binary.BigEndian.Uint32(value))
		case kind == digestTLV:
			p.Link = binary.BigEndian.Uint16(value)
			p.Lists = lag.Digest(value[2:])
		case kind == mappingTLV:
			p.Mapping = lag.Digest(value)
		case kind >= maskTLV:
			p.Carried.decodePart(kind-maskTLV, value)
			partsSeen |= 1 << (kind - maskTLV)
		}
	}
	p.Long = partsSeen == 1<<maskParts-1 && p.Algorithm != 0
	if !p.Long {
		p.Carried = Carried{}
	}
	if p.Algorithm == 0 {
		p.Conversations = Conversations{}
	}
}

func (c *Carried) decodePart(part int, value []byte) {
	if part == 0 {
		c.Agreed = octets.Flag(value[0], 0)
		c.Isolated = octets.Flag(value[0], 1)
		c.DiscardWrong = octets.Flag(value[0], 2)
		value = value[1:]
	}
	copy(c.Mask[part*maskPartLen:], value)
}
