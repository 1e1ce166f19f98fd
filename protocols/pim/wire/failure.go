package wire

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/qos"
)

// DefaultFailureType is also that of State Refresh, which is never unicast.
const DefaultFailureType = TypeStateRefresh

const upstreamBit, failedBit, errorMask = 0x80, 0x40, 0x3f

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
}

// Type returns its Kind.
func (m Failure) Type() Type { return m.Kind }

func (m Failure) appendBody(b []byte) []byte {
	b[1] = flag(m.Upstream, upstreamBit) | flag(m.Failed, failedBit) | uint8(m.Error)
	return inet.AppendAddrs(b, m.Group, m.Source, m.Link)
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
	switch {
	case r.Short() || d.Fragment:
		return m, inet.DropMalformed
	case d.Checksum() != 0:
		return m, inet.DropChecksum
	case m.Error < qos.MinBandwidth || m.Error > qos.Priority:
		return m, inet.DropUnsupported
	case !inet.IsRoutableGroup(m.Group):
		return m, inet.DropBadAddress
	}
	return m, nil
}
