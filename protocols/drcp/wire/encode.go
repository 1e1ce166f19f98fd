package wire

import (
	"encoding/binary"
	"slices"

	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Encode returns what follows the EtherType.
func (p PDU) Encode() []byte {
	b := []byte{subtypeDRCP, version}
	// The TLV names the aggregator and the portal, which have the same identifier.
	portal := appendSystemID(nil, p.Portal)
	b = appendTLV(b, portalTLV, slices.Concat(portal, portal))
	b = appendTLV(b, configurationTLV, p.encodeConfiguration())
	b = appendTLV(b, stateTLV, []byte{p.encodeState()})
	b = appendTLV(b, homeTLV, p.Home.encodePorts())
	b = appendTLV(b, neighborTLV, p.Neighbor.encodePorts())
	if p.Other.Key != 0 {
		b = appendTLV(b, otherTLV, p.Other.encodePorts())
	}
	b = appendTLV(b, methodTLV, octets.Append32(nil, ieeeOUI|uint32(p.Method)))
	if p.Method >= lag.ByTag {
		b = appendTLV(b, encapsulationTLV, slices.Concat(p.IPLDigest[:], p.NetworkDigest[:]))
	}
	b = appendTLV(b, organizationTLV, p.encodeExtension())
	return appendTLV(b, terminator, nil)
}

func (p *PDU) encodeConfiguration() []byte {
	commonMethods := p.PortAlgorithm == p.GatewayAlgorithm
	topology := p.Number | p.NeighborNumber<<2 | octets.Flags(p.ThreeSystems, commonMethods, p.LoopBreak)<<4
	b := octets.Append16([]byte{topology}, p.OperKey)
	b = octets.Append32(b, uint32(p.PortAlgorithm), uint32(p.GatewayAlgorithm))
	return slices.Concat(b, p.PortDigest[:], p.GatewayDigest[:])
}

// encodeState gives InSync to both Gateway Sync and Port Sync.
func (p *PDU) encodeState() uint8 {
	ippActivity := p.Neighbor.Key != 0
	return octets.Flags(p.Home.Gateway, p.Neighbor.Gateway, p.Other.Gateway, ippActivity, p.ShortTimeout, p.InSync, p.InSync, p.Expired)
}

func (s System) encodePorts() []byte {
	b := octets.Append16(nil, s.Key, s.Partner.Key)
	for _, p := range s.Ports {
		b = octets.Append16(b, p.Priority, p.Number)
	}
	return b
}

func (p *PDU) encodeExtension() []byte {
	b := append([]byte(coppiceID), p.Systems)
	b = append(b, p.ServiceDigest[:]...)
	b = p.Home.appendExtension(b)
	if p.Other.Key != 0 {
		b = p.Other.appendExtension(b)
	}
	if p.InForce != 0 {
		b = binary.BigEndian.AppendUint64(b, p.InForce)
	}
	return b
}

func (s System) appendExtension(b []byte) []byte {
	b = octets.Append32(b, s.Version)
	b = octets.Append32(b, s.View[:]...)
	b = appendSystemID(b, s.Partner.System)
	b = append(b, s.Hears, s.LoopBreak, s.Candidates, octets.Flags(s.Heard, s.Fallback, s.Blocked, s.TakeoverPending, s.Mismatched))
	for _, p := range s.Ports {
		b = octets.Append16(b, p.Link)
	}
	return b
}

// Encode returns what follows the EtherType.
func (c Copy) Encode() []byte {
	b := []byte{subtypeCopy, c.Hops}
	b = append(b, c.Portal[:]...)
	b = octets.Append16(b, c.VID)
	return append(b, c.Packet...)
}

func appendTLV(b []byte, kind uint16, value []byte) []byte {
	b = octets.Append16(b, kind<<lengthBits|uint16(len(value)))
	return append(b, value...)
}

func appendSystemID(b []byte, s lag.System) []byte {
	b = octets.Append16(b, s.Priority)
	return append(b, s.MAC[:]...)
}
