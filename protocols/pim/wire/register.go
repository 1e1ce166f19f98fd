package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

const (
	nullRegisterBit = 1 << 30
	// registerHeaderLen is all that a Register's checksum covers.
	registerHeaderLen = 8
)

// Register is the message of RFC 7761 §4.9.3.
type Register struct {
	Null   bool
	Packet []byte // from its IP header on
}

// NullRegister returns the probe that keeps a stopped source known to its RP.
func NullRegister(c inet.Channel) Register {
	dummy := inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.PIM}
	if c.Group.Is6() {
		dummy.Payload = make([]byte, headerLen)
		dummy.Seal()
	}
	return Register{Null: true, Packet: dummy.Marshal()}
}

// Channel returns the inner packet's addresses, which are invalid if it has none.
// It checks no more, since routers fill in a Null-Register's header as they like.
func (m Register) Channel() inet.Channel {
	f, offset := inet.IPv4, 12
	if len(m.Packet) > 0 && m.Packet[0]>>4 == 6 {
		f, offset = inet.IPv6, 8
	}
	r := octets.NewReader(m.Packet)
	r.Bytes(offset)
	c := inet.Channel{Source: r.Addr(f), Group: r.Addr(f)}
	if !r.Short() {
		return c
	}
	return inet.Channel{}
}

// Type returns [TypeRegister].
func (Register) Type() Type { return TypeRegister }

func (m Register) appendBody(b []byte) []byte {
	var flags uint32
	if m.Null {
		flags = nullRegisterBit
	}
	return append(binary.BigEndian.AppendUint32(b, flags), m.Packet...)
}

func (r *reader) register() Message {
	m := Register{Null: r.Uint32()&nullRegisterBit != 0, Packet: r.Bytes(r.Len())}
	r.require(m.Channel().Group.IsValid())
	return m
}

// RegisterStop is the message of RFC 7761 §4.9.4. A zero source means all.
type RegisterStop struct {
	Group, Source netip.Addr
}

// Type returns [TypeRegisterStop].
func (RegisterStop) Type() Type { return TypeRegisterStop }

func (m RegisterStop) appendBody(b []byte) []byte {
	return appendUnicast(appendGroup(b, netip.PrefixFrom(m.Group, m.Group.BitLen())), m.Source)
}

func (r *reader) registerStop() Message {
	return RegisterStop{Group: r.group().Addr(), Source: r.unicast()}
}
