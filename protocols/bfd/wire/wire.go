// Package wire encodes and decodes the Control packets of BFD (RFC 5880 §4.1) in their
// single-hop encapsulation (RFC 5881 §4).
package wire

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

// The constants of the encapsulation.
const (
	Port          = 3784
	MinSourcePort = 49152
	TTL           = 255
	// Len is the length of a packet with no Authentication Section.
	Len = 24
)

const (
	version       = 1
	udpHeaderLen  = 8
	minAuthLen    = 2
	stateShift    = 6
	versionShift  = 5
	diagnosticMax = 1<<versionShift - 1
)

// State is the state of a session.
type State uint8

// The states.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

func (s State) String() string { return [...]string{"AdminDown", "Down", "Init", "Up"}[s&Up] }

// A Diagnostic is the reason for a session's last change of state.
type Diagnostic uint8

// The diagnostics. The rest of the five bits' values are reserved.
const (
	NoDiagnostic Diagnostic = iota
	DetectionTimeExpired
	EchoFailed
	NeighborSignaledDown
	ForwardingPlaneReset
	PathDown
	ConcatenatedPathDown
	AdministrativelyDown
	ReverseConcatenatedPathDown
)

// Flags are the bits that follow the state.
type Flags uint8

// The flags.
const (
	Multipoint Flags = 1 << iota
	Demand
	Authenticated
	ControlPlaneIndependent
	Final
	Poll

	allFlags = Poll<<1 - 1
)

// Has reports whether a flag is set.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// A Packet is the mandatory section of a Control packet. Its intervals are whole
// microseconds that fit 32 bits.
type Packet struct {
	Diagnostic        Diagnostic
	State             State
	Flags             Flags
	DetectMult        uint8
	MyDiscriminator   uint32
	YourDiscriminator uint32
	DesiredMinTx      time.Duration
	RequiredMinRx     time.Duration
	RequiredMinEchoRx time.Duration
}

// Encode returns the packet, with no Authentication Section.
func (p Packet) Encode() (b [Len]byte) {
	b[0] = version<<versionShift | uint8(p.Diagnostic)&diagnosticMax
	b[1] = uint8(p.State)<<stateShift | uint8(p.Flags&allFlags&^Authenticated)
	b[2] = p.DetectMult
	b[3] = Len
	binary.BigEndian.PutUint32(b[4:], p.MyDiscriminator)
	binary.BigEndian.PutUint32(b[8:], p.YourDiscriminator)
	binary.BigEndian.PutUint32(b[12:], uint32(p.DesiredMinTx.Microseconds()))
	binary.BigEndian.PutUint32(b[16:], uint32(p.RequiredMinRx.Microseconds()))
	binary.BigEndian.PutUint32(b[20:], uint32(p.RequiredMinEchoRx.Microseconds()))
	return b
}

// Datagram returns the packet in UDP.
func (p Packet) Datagram(from netip.AddrPort, to netip.Addr) inet.Datagram {
	body := p.Encode()
	b := make([]byte, udpHeaderLen, udpHeaderLen+Len)
	binary.BigEndian.PutUint16(b, from.Port())
	binary.BigEndian.PutUint16(b[2:], Port)
	binary.BigEndian.PutUint16(b[4:], udpHeaderLen+Len)
	d := inet.Datagram{Src: from.Addr(), Dst: to, Protocol: inet.UDP, TTL: TTL, Payload: append(b, body[:]...)}
	return d.SealUDP()
}

// Decode makes the checks of RFC 5880 §6.8.6 and RFC 5881 §5 that need no session. Its
// error is an [inet.Drop].
//
// It does not check the UDP checksum. A packet that was taken from a virtual link, or on
// its way out, may not have been given one yet.
func Decode(d inet.Datagram) (Packet, error) {
	if d.Protocol != inet.UDP || d.Fragment || len(d.Payload) < udpHeaderLen+Len {
		return Packet{}, inet.DropMalformed
	}
	b := d.Payload[udpHeaderLen:]
	p := Packet{
		Diagnostic:        Diagnostic(b[0] & diagnosticMax),
		State:             State(b[1] >> stateShift),
		Flags:             Flags(b[1]) & allFlags,
		DetectMult:        b[2],
		MyDiscriminator:   binary.BigEndian.Uint32(b[4:]),
		YourDiscriminator: binary.BigEndian.Uint32(b[8:]),
		DesiredMinTx:      interval(b[12:]),
		RequiredMinRx:     interval(b[16:]),
		RequiredMinEchoRx: interval(b[20:]),
	}
	length, shortest := int(b[3]), Len
	if p.Flags.Has(Authenticated) {
		shortest += minAuthLen
	}
	switch {
	case binary.BigEndian.Uint16(d.Payload[2:]) != Port:
		return Packet{}, inet.DropDestination
	case d.TTL != TTL:
		return Packet{}, inet.DropTTL
	case b[0]>>versionShift != version:
		return Packet{}, inet.DropVersion
	case p.Flags.Has(Multipoint):
		return Packet{}, inet.DropUnsupported
	case length < shortest, length > len(b), p.DetectMult == 0, p.MyDiscriminator == 0:
		return Packet{}, inet.DropMalformed
	case p.YourDiscriminator == 0 && p.State != Down && p.State != AdminDown:
		return Packet{}, inet.DropMalformed
	}
	return p, nil
}

func interval(b []byte) time.Duration {
	return time.Duration(binary.BigEndian.Uint32(b)) * time.Microsecond
}
