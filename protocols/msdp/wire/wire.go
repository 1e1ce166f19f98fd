// Package wire encodes and decodes the messages of MSDP (RFC 3618 §12), which are TLVs in a TCP stream.
package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Port is the TCP port on which the peer with the higher address listens.
const Port = 639

const (
	// MaxEntries is how many channels one Source-Active can name.
	MaxEntries = 255
	// MaxPacket is the longest data packet that fits in a Source-Active with one entry.
	MaxPacket = maxLen - sourceActiveLen - entryLen

	maxLen          = 9192 // of what is sent; a longer TLV is accepted
	headerLen       = 3
	sourceActiveLen = 8 // without its entries
	entryLen        = 12
	sourcePrefixLen = 32

	typeSourceActive = 1
	typeKeepAlive    = 4
)

// A Message is a [SourceActive] or a [KeepAlive].
type Message interface {
	// Append adds the message to a stream.
	Append(stream []byte) []byte
}

// KeepAlive is the message of §12.2.2.
type KeepAlive struct{}

// Append implements [Message].
func (KeepAlive) Append(stream []byte) []byte {
	return octets.Append16(append(stream, typeKeepAlive), headerLen)
}

// SourceActive is the message of §12.2.1.
type SourceActive struct {
	RP netip.Addr
	// Channels holds up to [MaxEntries]. In one that was decoded, the source is invalid if
	// its prefix length was not 32.
	Channels []inet.Channel
	// Trailer is whatever follows the entries. That should be nothing, or a data packet.
	Trailer []byte
}

// Append implements [Message]. All addresses must be IPv4.
func (m SourceActive) Append(stream []byte) []byte {
	length := sourceActiveLen + entryLen*len(m.Channels) + len(m.Trailer)
	stream = octets.Append16(append(stream, typeSourceActive), uint16(length))
	stream = inet.AppendAddrs(append(stream, uint8(len(m.Channels))), m.RP)
	for _, c := range m.Channels {
		stream = octets.Append32(stream, sourcePrefixLen)
		stream = inet.AppendAddrs(stream, c.Group, c.Source)
	}
	return append(stream, m.Trailer...)
}

// Packet returns the encapsulated data packet. It is nil unless the trailer starts with a
// whole IPv4 packet of the last entry's channel.
func (m SourceActive) Packet() []byte {
	const ipHeaderLen = 20
	r := octets.NewReader(m.Trailer)
	version := r.Uint8() >> 4
	r.Uint8()
	length := int(r.Uint16())
	r.Bytes(8)
	c := inet.Channel{Source: r.Addr(inet.IPv4), Group: r.Addr(inet.IPv4)}
	whole := version == 4 && ipHeaderLen <= length && length <= len(m.Trailer)
	if !whole || len(m.Channels) == 0 || c != m.Channels[len(m.Channels)-1] {
		return nil
	}
	return m.Trailer[:length]
}

// Decode reads the first message of a stream, and returns its length. That is zero, with
// no error, if the rest of the message has yet to come. The message shares the stream's memory.
//
// After [inet.DropUnsupported] the stream goes on with the next message. [inet.DropMalformed]
// is a format error, which ends the session (§13).
func Decode(stream []byte) (m Message, length int, err error) {
	if len(stream) < headerLen {
		return nil, 0, nil
	}
	kind := stream[0]
	length = int(binary.BigEndian.Uint16(stream[1:]))
	switch {
	case kind == typeKeepAlive && length == headerLen:
		return KeepAlive{}, length, nil
	case kind == typeKeepAlive, length <= headerLen:
		return nil, 0, inet.DropMalformed
	case length > len(stream):
		return nil, 0, nil
	case kind != typeSourceActive:
		return nil, length, inet.DropUnsupported
	}
	m, err = decodeSourceActive(octets.NewReader(stream[headerLen:length]))
	return m, length, err
}

func decodeSourceActive(r *octets.Reader) (Message, error) {
	count := int(r.Uint8())
	m := SourceActive{RP: r.Addr(inet.IPv4)}
	if r.Short() || r.Len() < count*entryLen {
		return nil, inet.DropMalformed
	}
	m.Channels = make([]inet.Channel, count)
	for n := range m.Channels {
		prefixLen := uint8(r.Uint32()) // the other three octets are reserved
		m.Channels[n] = inet.Channel{Group: r.Addr(inet.IPv4), Source: r.Addr(inet.IPv4)}
		if prefixLen != sourcePrefixLen {
			m.Channels[n].Source = netip.Addr{}
		}
	}
	if r.Len() > 0 {
		m.Trailer = r.Bytes(r.Len())
	}
	return m, nil
}
