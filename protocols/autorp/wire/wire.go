// Package wire is the codec of Auto-RP's messages, which are UDP over IPv4.
//
// Auto-RP has no RFC. The layout is that of Cisco's routers, as Wireshark reads it:
//
//	message  version (4 bits), type (4 bits), count of RPs (1), hold time (2), reserved (4)
//	RP       address (4), PIM version in the low 2 bits (1), count of ranges (1)
//	range    negative in the low bit (1), length of the prefix (1), prefix (4)
package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Port is the UDP port of all messages.
const Port = 496

const (
	version = 1

	udpHeaderLen = 8
	headerLen    = 8
	rpLen        = 6
	rangeLen     = 6

	pimVersionMask = 0x03
)

// Type is the type of a message.
type Type uint8

// The types.
const (
	Announcement Type = 1 // from a candidate RP to the mapping agents
	Mapping      Type = 2 // from a mapping agent to all routers; also called discovery
)

// Group returns the group to which messages of the type are sent.
func (t Type) Group() netip.Addr {
	if t == Announcement {
		return netip.AddrFrom4([4]byte{224, 0, 1, 39})
	}
	return netip.AddrFrom4([4]byte{224, 0, 1, 40})
}

// Groups returns the groups of both types.
func Groups() []netip.Addr { return []netip.Addr{Announcement.Group(), Mapping.Group()} }

// PIMVersion tells which versions of PIM an RP speaks.
type PIMVersion uint8

// The versions.
const (
	UnknownPIM PIMVersion = iota
	PIMv1
	PIMv2
	PIMv1And2
)

// A Message is an announcement or a mapping.
type Message struct {
	Type Type
	// HoldTime is in whole seconds, up to 65,535. Zero means for ever.
	HoldTime time.Duration
	RPs      []RP
}

// An RP is a rendezvous point and its groups.
type RP struct {
	Addr    netip.Addr
	Version PIMVersion
	Ranges  []Range
}

// A Range is some groups. A negative one says that they are to have no RP.
type Range struct {
	Groups   netip.Prefix
	Negative bool
}

// Carries reports whether a datagram is UDP to one of the [Groups].
func Carries(d inet.Datagram) bool {
	return d.Protocol == inet.UDP && (d.Dst == Announcement.Group() || d.Dst == Mapping.Group())
}

// Encode returns a message as one datagram. It may have 255 RPs, each with 255 ranges.
// [Message.Split] sees to that.
func Encode(src netip.Addr, ttl uint8, m Message) inet.Datagram {
	b := octets.Append16(nil, Port, Port, 0, 0)
	b = append(b, version<<4|byte(m.Type), byte(len(m.RPs)))
	b = octets.Append16(b, uint16(min(m.HoldTime/time.Second, math.MaxUint16)))
	b = octets.Append32(b, 0)
	for _, rp := range m.RPs {
		b = inet.AppendAddrs(b, rp.Addr)
		b = append(b, byte(rp.Version), byte(len(rp.Ranges)))
		for _, r := range rp.Ranges {
			b = append(b, octets.Flags(r.Negative), byte(r.Groups.Bits()))
			b = inet.AppendAddrs(b, r.Groups.Addr())
		}
	}
	binary.BigEndian.PutUint16(b[4:], uint16(len(b)))
	return inet.Datagram{Src: src, Dst: m.Type.Group(), Protocol: inet.UDP, TTL: ttl, Payload: b}.SealUDP()
}

// Decode reads a datagram that [Carries] a message. It ignores what follows the last RP.
// Its error is an [inet.Drop].
func Decode(d inet.Datagram) (Message, error) {
	body, err := udpBody(d)
	if err != nil {
		return Message{}, err
	}
	r := octets.NewReader(body)
	first := r.Uint8()
	count := r.Uint8()
	m := Message{Type: Type(first & 0x0f), HoldTime: time.Duration(r.Uint16()) * time.Second}
	r.Uint32() // reserved
	switch {
	case r.Short():
		return Message{}, inet.DropMalformed
	case first>>4 != version, m.Type != Announcement && m.Type != Mapping:
		return Message{}, inet.DropUnsupported
	case d.Dst != m.Type.Group():
		return Message{}, inet.DropDestination
	}
	for range count {
		rp, ok := decodeRP(r)
		if !ok {
			return Message{}, inet.DropMalformed
		}
		m.RPs = append(m.RPs, rp)
	}
	return m, nil
}

func decodeRP(r *octets.Reader) (rp RP, ok bool) {
	rp.Addr = r.Addr(inet.IPv4)
	rp.Version = PIMVersion(r.Uint8() & pimVersionMask)
	for range r.Uint8() {
		negative := octets.Flag(r.Uint8(), 0)
		bits := int(r.Uint8())
		groups, err := r.Addr(inet.IPv4).Prefix(bits)
		if err != nil || r.Short() {
			return RP{}, false
		}
		rp.Ranges = append(rp.Ranges, Range{Groups: groups, Negative: negative})
	}
	return rp, !r.Short()
}

// udpBody checks the UDP header, and returns what follows it.
func udpBody(d inet.Datagram) ([]byte, error) {
	r := octets.NewReader(d.Payload)
	r.Uint16() // any source port will do
	port := r.Uint16()
	length := int(r.Uint16())
	checksum := r.Uint16()
	switch {
	case !Carries(d):
		return nil, inet.DropDestination
	case d.Fragment:
		return nil, inet.DropUnsupported
	case r.Short(), length != len(d.Payload):
		return nil, inet.DropMalformed
	case port != Port:
		return nil, inet.DropDestination
	case checksum != 0 && !d.UDPChecksumHolds():
		return nil, inet.DropChecksum
	}
	return d.Payload[udpHeaderLen:], nil
}

// Split returns the message in parts that each fit an MTU. It cuts an RP's ranges apart only
// if they fit no message, since some listeners keep only the last that they heard of an RP.
// It leaves out RPs with no ranges, and returns nothing if no others are left.
func (m Message) Split(mtu int) (parts []Message) {
	room := max(mtu-inet.IPv4.HeaderLen(false)-udpHeaderLen-headerLen, rpLen+rangeLen)
	left := 0
	for _, rp := range m.RPs {
		for ranges := range slices.Chunk(rp.Ranges, min((room-rpLen)/rangeLen, math.MaxUint8)) {
			size := rpLen + rangeLen*len(ranges)
			if size > left || len(parts[len(parts)-1].RPs) == math.MaxUint8 {
				parts = append(parts, Message{Type: m.Type, HoldTime: m.HoldTime})
				left = room
			}
			last := &parts[len(parts)-1]
			last.RPs = append(last.RPs, RP{Addr: rp.Addr, Version: rp.Version, Ranges: ranges})
			left -= size
		}
	}
	return parts
}
