// Package wire encodes and decodes the messages of Mtrace2 (RFC 8487 §3).
//
// A message is the payload of one UDP datagram. It begins with a header, which a client
// writes. Each router on the path then adds a [Block].
package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Port is the UDP port of Queries and Requests (§8.3).
const Port = 33435

// Type is the kind of a message.
type Type uint8

// The kinds, which are the types of the first TLV (§3.2).
const (
	Query Type = 1 + iota
	Request
	Reply
)

// The types of the TLVs that follow.
const (
	standardResponse  = 4
	augmentedResponse = 5
	extendedQuery     = 6
)

// A Message is a Query, a Request or a Reply.
type Message struct {
	Header

	Type       Type
	Extensions []Extension
	Blocks     []Block // from the last-hop router upstream
}

// A Header is what a client asks (§3.2.1). Routers pass it on as it is.
type Header struct {
	Hops uint8
	// Either Group or Source may be [Any].
	Group, Source netip.Addr
	Client        netip.AddrPort
	QueryID       uint16
}

// An Extension is an Extended Query Block (§3.2.7). No type of them is defined.
type Extension struct {
	// Transitive lets a router that does not know the type pass it on.
	Transitive bool
	Type       uint16
	Value      []byte // padded with zeros when it is encoded
}

// Any returns the address that stands for no particular source or group.
func Any(f inet.Family) netip.Addr {
	if f == inet.IPv4 {
		return netip.AddrFrom4([4]byte{0xff, 0xff, 0xff, 0xff})
	}
	return f.Zero()
}

// Family returns that of the header's addresses.
func (h Header) Family() inet.Family { return inet.FamilyOf(h.Client.Addr()) }

// Channel returns what is traced, with the unspecified address in place of [Any].
func (h Header) Channel() inet.Channel {
	f := h.Family()
	c := inet.Channel{Source: h.Source, Group: h.Group}
	if c.Source == Any(f) {
		c.Source = f.Zero()
	}
	if c.Group == Any(f) {
		c.Group = f.Zero()
	}
	return c
}

// valid follows §3.2.1 and §9.1. It also takes 0.0.0.0 for any group, as §6.1 does.
func (h Header) valid() bool {
	anySource, anyGroup := h.Source == Any(h.Family()), h.Channel().Group.IsUnspecified()
	switch {
	case anySource && anyGroup:
		return false
	case !anySource && !inet.IsRoutableSource(h.Source), !anyGroup && !inet.IsRoutableGroup(h.Group):
		return false
	default:
		return inet.IsRoutableSource(h.Client.Addr()) && h.Client.Port() != 0
	}
}

// Returned counts the blocks that earlier Replies have taken back, for want of space (§3.2.6).
func (m Message) Returned() (blocks int) {
	for _, b := range m.Blocks {
		for _, a := range b.Augments {
			if a.Type == returnedBlocks && len(a.Value) >= 2 {
				// A sender may use a longer value than the two octets that fill the TLV's first word.
				blocks = max(blocks, int(binary.BigEndian.Uint16(a.Value)), int(binary.BigEndian.Uint16(a.Value[len(a.Value)-2:])))
			}
		}
	}
	return blocks
}

// Traced counts the routers that the message has passed.
func (m Message) Traced() int { return m.Returned() + len(m.Blocks) }

// Encode returns the payload of a message's datagram.
func Encode(m Message) []byte {
	value := inet.AppendAddrs([]byte{m.Hops}, m.Group, m.Source, m.Client.Addr())
	b := appendTLV(nil, uint8(m.Type), octets.Append16(value, m.QueryID, m.Client.Port()))
	for _, x := range m.Extensions {
		value = octets.Append16([]byte{octets.Flags(x.Transitive)}, x.Type)
		b = appendTLV(b, extendedQuery, append(value, x.Value...))
	}
	for _, block := range m.Blocks {
		b = appendTLV(b, standardResponse, block.encode(m.Family()))
		for _, a := range block.Augments {
			value = octets.Append16([]byte{0}, a.Type)
			b = appendTLV(b, augmentedResponse, append(value, a.Value...))
		}
	}
	return b
}

// A TLV's length counts its type and length too, and is a multiple of a word (§3.1).
const (
	tlvHeaderLen = 3
	word         = 4
)

func appendTLV(b []byte, kind uint8, value []byte) []byte {
	padding := -(tlvHeaderLen + len(value)) & (word - 1)
	b = octets.Append16(append(b, kind), uint16(tlvHeaderLen+len(value)+padding))
	b = append(b, value...)
	return append(b, make([]byte, padding)...)
}

// Decode reads the payload of a datagram of a family. The message shares its memory. An
// error is an [inet.Drop].
func Decode(f inet.Family, payload []byte) (Message, error) {
	r := octets.NewReader(payload)
	kind, value, err := readTLV(r)
	if err != nil || r.Short() {
		return Message{}, inet.DropMalformed
	}
	m, err := decodeHeader(f, Type(kind), value)
	for err == nil && r.Len() > 0 {
		kind, value, err = readTLV(r)
		if r.Short() { // §3.1 discards a TLV that is cut short, and keeps those before it
			return m, nil
		}
		if err == nil {
			err = m.addBlock(kind, value)
		}
	}
	if err != nil {
		return Message{}, err
	}
	return m, nil
}

func readTLV(r *octets.Reader) (kind uint8, value *octets.Reader, err error) {
	kind = r.Uint8()
	length := int(r.Uint16())
	if length < word || length%word != 0 {
		return 0, nil, inet.DropMalformed
	}
	return kind, octets.NewReader(r.Bytes(length - tlvHeaderLen)), nil
}

func decodeHeader(f inet.Family, kind Type, r *octets.Reader) (Message, error) {
	if kind < Query || kind > Reply {
		return Message{}, inet.DropUnsupported
	}
	h := Header{Hops: r.Uint8(), Group: r.Addr(f), Source: r.Addr(f)}
	client := r.Addr(f)
	h.QueryID = r.Uint16()
	h.Client = netip.AddrPortFrom(client, r.Uint16())
	switch {
	case r.Short(), r.Len() > 0: // as when its addresses are of the other family
		return Message{}, inet.DropMalformed
	case !h.valid():
		return Message{}, inet.DropBadAddress
	}
	return Message{Type: kind, Header: h}, nil
}

func (m *Message) addBlock(kind uint8, r *octets.Reader) error {
	switch kind {
	case extendedQuery:
		m.Extensions = append(m.Extensions, Extension{Transitive: octets.Flag(r.Uint8(), 0), Type: r.Uint16(), Value: r.Bytes(r.Len())})
	case standardResponse:
		if m.Type == Query { // §4.1
			return inet.DropMalformed
		}
		m.Blocks = append(m.Blocks, decodeBlock(m.Family(), r))
	case augmentedResponse:
		if len(m.Blocks) == 0 {
			return inet.DropMalformed
		}
		r.Uint8() // must be zero
		last := &m.Blocks[len(m.Blocks)-1]
		last.Augments = append(last.Augments, Augment{Type: r.Uint16(), Value: r.Bytes(r.Len())})
	default:
		return inet.DropUnsupported
	}
	if r.Short() || r.Len() > 0 {
		return inet.DropMalformed
	}
	return nil
}
