package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/qos"
)

// DefaultFailureType is also that of State Refresh, which is never unicast.
const DefaultFailureType = TypeStateRefresh

const upstreamBit, failedBit, errorMask = 0x80, 0x40, 0x3f

// A message that goes hop by hop ends in four more octets, which hold this bit.
const hopByHopBit, trailerLen = 1, 4

// HopByHopTTL is the TTL of a message that goes hop by hop. No packet that has passed a
// router can have it (RFC 5082).
const HopByHopTTL = 255

// A Fault is a need that cannot be met on some link.
type Fault struct {
	inet.Channel

	Link     netip.Addr // that of the router at fault, on the link
	Error    qos.Option
	Upstream bool // it is the link by which the stream comes to that router
}

// A Failure tells that a fault has begun, or has passed. Its type is a setting.
type Failure struct {
	Fault

	Kind   Type
	Failed bool
	// HopByHop marks one that a router sends to its downstream neighbour, on their link.
	HopByHop bool
}

// Type returns its Kind.
func (m Failure) Type() Type { return m.Kind }

func (m Failure) appendBody(b []byte) []byte {
	b[1] = flag(m.Upstream, upstreamBit) | flag(m.Failed, failedBit) | uint8(m.Error)
	b = inet.AppendAddrs(b, m.Group, m.Source, m.Link)
	if m.HopByHop {
		b = binary.BigEndian.AppendUint32(b, hopByHopBit)
	}
	return b
}

// HasType reports whether a datagram holds a message of some type.
func HasType(d inet.Datagram, kind Type) bool {
	return d.Protocol == inet.PIM && len(d.Payload) >= headerLen && d.Payload[0] == version<<4|byte(kind)
}

// DecodeFailure reads a datagram that [HasType]. Its error is an [inet.Drop].
func DecodeFailure(d inet.Datagram) (Failure, error) {
	f, r := d.Family(), octets.NewReader(d.Payload)
	kind, flags, _ := Type(r.Uint8()&0x0f), r.Uint8(), r.Uint16()
	m := Failure{Kind: kind, Failed: flags&failedBit != 0, Fault: Fault{Error: qos.Option(flags & errorMask), Upstream: flags&upstreamBit != 0}}
	m.Group, m.Source, m.Link = r.Addr(f), r.Addr(f), r.Addr(f)
	if r.Len() >= trailerLen {
		m.HopByHop = r.Uint32()&hopByHopBit != 0
	}
	switch {
	case r.Short() || d.Fragment:
		return m, inet.DropMalformed
	case d.Checksum() != 0:
		return m, inet.DropChecksum
	case !m.Error.Known():
		return m, inet.DropUnsupported
	case !inet.IsRoutableGroup(m.Group):
		return m, inet.DropBadAddress
	}
	return m, nil
}
