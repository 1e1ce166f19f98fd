// Package wire is the codec for LACP, versions 1 and 2, and for the Marker
// protocol (IEEE 802.1AX).
package wire

import (
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// EtherType is that of the slow protocols.
const EtherType = 0x8809

// Destination returns their group address.
func Destination() lag.MAC { return lag.MAC{0x01, 0x80, 0xc2, 0, 0, 0x02} }

// State is a port's state.
type State uint8

// The bits of a state.
const (
	Active State = 1 << iota
	ShortTimeout
	Aggregatable
	InSync
	Collecting
	Distributing
	Defaulted
	Expired
)

// Has reports whether all of some bits are set.
func (s State) Has(bits State) bool { return s&bits == bits }

// With returns the state with some bits set or cleared.
func (s State) With(bits State, set bool) State {
	if set {
		return s | bits
	}
	return s &^ bits
}

// Info describes one end of a link.
type Info struct {
	System lag.System
	Key    uint16
	Port   lag.PortID
	State  State
}

// A Message is a [PDU] or a [Marker].
type Message interface {
	Encode() []byte
}

// A PDU is an LACPDU.
type PDU struct {
	Version        uint8
	Actor, Partner Info
	CollectorDelay uint16

	// From version 2 on. A zero Algorithm means that its TLVs are absent.
	Conversations
	Long    bool // it has a mask
	Carried Carried
}

// Conversations is how a system gives frames to links.
type Conversations struct {
	Algorithm      lag.Algorithm
	Link           uint16
	Lists, Mapping lag.Digest
}

// Carried is what a link carries.
type Carried struct {
	Agreed       bool // ActPar_Sync
	Isolated     bool // PSI
	DiscardWrong bool
	Mask         lag.Mask
}

// A Marker is a Marker PDU or its response.
type Marker struct {
	Response    bool
	Port        uint16
	System      lag.MAC
	Transaction uint32
}

const (
	subtypeLACP, subtypeMarker = 1, 2
	minLen                     = 110
	maskPart                   = len(lag.Mask{}) / 4
)

// The types of TLV.
const (
	terminator = iota
	actorTLV
	partnerTLV
	collectorTLV
	algorithmTLV
	digestTLV
	maskTLV    // and the next three
	mappingTLV = maskTLV + 4
)

var valueLen = [...]int{
	actorTLV: 18, partnerTLV: 18, collectorTLV: 14, algorithmTLV: 4, digestTLV: 18,
	maskTLV: 1 + maskPart, maskTLV + 1: maskPart, maskTLV + 2: maskPart, maskTLV + 3: maskPart, mappingTLV: 16,
}

// appendTLV fills the value up with zeros.
func appendTLV(b []byte, kind int, value []byte) []byte {
	b = append(append(b, byte(kind), byte(2+valueLen[kind])), value...)
	return append(b, make([]byte, valueLen[kind]-len(value))...)
}

func finish(b []byte) []byte { return append(b, make([]byte, max(2, minLen-len(b)))...) }

func (i Info) encode() []byte {
	return append(lag.Append16(i.System.Append(nil), i.Key, i.Port.Priority, i.Port.Number), byte(i.State))
}

// Encode returns what follows the EtherType.
func (p PDU) Encode() []byte {
	b := appendTLV([]byte{subtypeLACP, p.Version}, actorTLV, p.Actor.encode())
	b = appendTLV(b, partnerTLV, p.Partner.encode())
	b = appendTLV(b, collectorTLV, lag.Append16(nil, p.CollectorDelay))
	if p.Algorithm == 0 {
		return finish(b)
	}
	b = appendTLV(b, algorithmTLV, binary.BigEndian.AppendUint32(nil, uint32(p.Algorithm)))
	b = appendTLV(b, digestTLV, append(lag.Append16(nil, p.Link), p.Lists[:]...))
	if p.Long {
		c := p.Carried
		state := []byte{byte(State(0).With(1, c.Agreed).With(2, c.Isolated).With(4, c.DiscardWrong))}
		for part := range 4 {
			b, state = appendTLV(b, maskTLV+part, append(state, c.Mask[part*maskPart:][:maskPart]...)), nil
		}
	}
	return finish(appendTLV(b, mappingTLV, p.Mapping[:]))
}

// Encode returns what follows the EtherType.
func (m Marker) Encode() []byte {
	b := []byte{subtypeMarker, 1, 1, 16}
	if m.Response {
		b[2] = 2
	}
	return finish(binary.BigEndian.AppendUint32(append(lag.Append16(b, m.Port), m.System[:]...), m.Transaction))
}

// Decode reads what follows the EtherType. Its error is an [inet.Drop].
func Decode(b []byte) (Message, error) {
	r := octets.NewReader(b)
	var m Message
	var valid bool
	switch subtype, version := r.Uint8(), r.Uint8(); subtype {
	case subtypeLACP:
		m, valid = decodePDU(r, version)
	case subtypeMarker:
		kind, length := r.Uint8(), r.Uint8()
		requester := lag.ReadSystem(r)
		m = Marker{Response: kind == 2, Port: requester.Priority, System: requester.MAC, Transaction: r.Uint32()}
		valid = (kind == 1 || kind == 2) && length == 16
	default:
		return nil, inet.DropUnsupported
	}
	if !valid || r.Short() {
		return nil, inet.DropMalformed
	}
	return m, nil
}

func decodePDU(r *octets.Reader, version uint8) (p PDU, valid bool) {
	p.Version = version
	// These three are known by their place. Only their lengths may be checked.
	for _, info := range []*Info{&p.Actor, &p.Partner} {
		if _, length := r.Uint8(), r.Uint8(); length != 20 {
			return p, false
		}
		*info = Info{System: lag.ReadSystem(r), Key: r.Uint16(), Port: lag.PortID{Priority: r.Uint16(), Number: r.Uint16()}, State: State(r.Uint8())}
		r.Bytes(3)
	}
	if _, length := r.Uint8(), r.Uint8(); length != 16 {
		return p, false
	}
	p.CollectorDelay = r.Uint16()
	r.Bytes(12)
	if version >= 2 {
		p.decodeVersion2(r.Bytes(r.Len()))
	}
	return p, true
}

// decodeVersion2 stops at what it cannot read, since version 1 has it all reserved.
func (p *PDU) decodeVersion2(b []byte) {
	var parts uint8
	for ; len(b) >= 2 && b[0] != terminator && b[1] >= 2 && int(b[1]) <= len(b); b = b[b[1]:] {
		kind, value := int(b[0]), b[2:b[1]]
		switch {
		case kind >= len(valueLen) || len(value) != valueLen[kind]:
		case kind == algorithmTLV:
			p.Algorithm = lag.Algorithm(binary.BigEndian.Uint32(value))
		case kind == digestTLV:
			p.Link, p.Lists = binary.BigEndian.Uint16(value), lag.Digest(value[2:])
		case kind == mappingTLV:
			p.Mapping = lag.Digest(value)
		case kind >= maskTLV:
			if kind == maskTLV {
				p.Carried.Agreed, p.Carried.Isolated, p.Carried.DiscardWrong = value[0]&1 != 0, value[0]&2 != 0, value[0]&4 != 0
			}
			copy(p.Carried.Mask[(kind-maskTLV)*maskPart:], value[len(value)-maskPart:])
			parts |= 1 << (kind - maskTLV)
		}
	}
	p.Long = parts == 0xf && p.Algorithm != 0
	if !p.Long {
		p.Carried = Carried{}
	}
	if p.Algorithm == 0 {
		p.Conversations = Conversations{}
	}
}
