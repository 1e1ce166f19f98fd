// Package wire is the codec for PIM version 2 (RFC 7761 §4.9, RFC 5059 §4,
// RFC 3973 §4.7, RFC 5015 §3.7), over IPv4 and IPv6.
//
// [Decode] turns an [inet.Datagram] into a [Message], and [Encode] does the reverse. The
// codec keeps no state, so it also serves programs that only watch or test PIM.
package wire

import (
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Type is a message type.
type Type uint8

// The types that have a codec.
const (
	TypeHello        Type = 0
	TypeRegister     Type = 1
	TypeRegisterStop Type = 2
	TypeJoinPrune    Type = 3
	TypeBootstrap    Type = 4
	TypeAssert       Type = 5
	TypeGraft        Type = 6
	TypeGraftAck     Type = 7
	TypeCandidateRP  Type = 8
	TypeStateRefresh Type = 9
	TypeElection     Type = 10
)

const (
	version   = 2
	headerLen = 4
)

// Forever is the hold time that never runs out.
const Forever = math.MaxUint16 * time.Second

var allPIMRouters = [inet.Families]netip.Addr{netip.MustParseAddr("224.0.0.13"), netip.MustParseAddr("ff02::d")}

// AllRouters returns the group ALL-PIM-ROUTERS.
func AllRouters(f inet.Family) netip.Addr { return allPIMRouters[f] }

// A Message is one of the types above.
type Message interface {
	Type() Type
	appendBody(b []byte) []byte
}

// Encode returns the datagram that carries m to all routers on a link.
func Encode(from netip.Addr, m Message) inet.Datagram {
	return EncodeOnLink(from, AllRouters(inet.FamilyOf(from)), m)
}

// EncodeOnLink returns the datagram that carries m no further than the link.
func EncodeOnLink(from, to netip.Addr, m Message) inet.Datagram {
	d := EncodeTo(from, to, m)
	d.TTL = 1
	return d
}

// EncodeTo returns the datagram that carries m to one router.
func EncodeTo(from, to netip.Addr, m Message) inet.Datagram {
	const ttl = 64
	d := inet.Datagram{Src: from, Dst: to, Protocol: inet.PIM, TTL: ttl, Payload: m.appendBody([]byte{version<<4 | byte(m.Type()), 0, 0, 0})}
	checksummed(d).Seal()
	return d
}

// checksummed returns the part of d that its checksum covers.
func checksummed(d inet.Datagram) inet.Datagram {
	if Type(d.Payload[0]&0x0f) == TypeRegister {
		d.Payload = d.Payload[:min(len(d.Payload), registerHeaderLen)]
	}
	return d
}

// Decode returns the message in d. Its error is an [inet.Drop].
func Decode(d inet.Datagram) (Message, error) {
	switch {
	case d.Fragment, len(d.Payload) < headerLen:
		return nil, inet.DropMalformed
	case d.Protocol != inet.PIM, d.Payload[0]>>4 != version:
		return nil, inet.DropUnsupported
	}
	r := &reader{Reader: octets.NewReader(d.Payload[headerLen:]), flags: d.Payload[1]}
	var decode func() Message
	switch Type(d.Payload[0] & 0x0f) {
	case TypeHello:
		decode = r.hello
	case TypeRegister:
		decode = r.register
	case TypeRegisterStop:
		decode = r.registerStop
	case TypeBootstrap:
		decode = r.bootstrap
	case TypeCandidateRP:
		decode = r.candidateRP
	case TypeJoinPrune:
		decode = func() Message { return r.joinPrune() }
	case TypeGraft:
		decode = func() Message { return Graft(r.joinPrune()) }
	case TypeGraftAck:
		decode = func() Message { return GraftAck(r.joinPrune()) }
	case TypeStateRefresh:
		decode = r.stateRefresh
	case TypeElection:
		decode = r.election
	case TypeAssert:
		decode = r.assert
	default:
		return nil, inet.DropUnsupported
	}
	if checksummed(d).Checksum() != 0 && d.Checksum() != 0 { // §4.9.3: some routers cover a whole Register
		return nil, inet.DropChecksum
	}
	m := decode()
	if r.failed() {
		return nil, inet.DropMalformed
	}
	return m, nil
}

// seconds rounds up, so that a neighbour never gives up on us early.
func seconds(d time.Duration) uint16 {
	return uint16((min(d, Forever) + time.Second - 1) / time.Second)
}
