package forward

import (
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/inet"
)

// These must agree with bpf/fingerprint.h.

const (
	block          = 128
	fragmentPrefix = 512
	udpHeaderLen   = 8
	dontFragment   = 0x4000
)

func mix(hash, word uint64) uint64 {
	hash = (hash ^ word) * 0x9e3779b97f4a7c15
	return hash ^ hash>>32
}

func hashOctets(hash uint64, octets []byte) uint64 {
	for len(octets) > 0 {
		var padded [block]byte
		octets = octets[copy(padded[:], octets):]
		for at := 0; at < block; at += 8 {
			hash = mix(hash, binary.NativeEndian.Uint64(padded[at:]))
		}
	}
	return mix(mix(hash, 0), 0)
}

func identityOf(p inet.Transit) uint32 {
	if p.Family() == inet.IPv6 {
		return dontFragment
	}
	return p.Identity()
}

// fingerprint needs to know whether the route has seen any fragment.
func fingerprint(p inet.Transit, r bpfRoute, seenFragments bool) uint64 {
	identity, payload := identityOf(p), p.Payload
	identification, length := identity>>16, len(payload)
	var ports uint32
	var udp []byte
	if p.Protocol == inet.UDP {
		udp = p.UDP()
	}
	if udp != nil {
		ports = binary.NativeEndian.Uint32(udp)
		payload = udp[udpHeaderLen:]
		length = len(payload)
	}
	seed := mix(uint64(r.Counter)<<32|(uint64(r.Incoming)+uint64(r.Second)), uint64(ports))

	byPrefix := p.MayFragment() && (seenFragments || identification >= maxSegments)
	if p.Fragment {
		byPrefix = p.Offset() == 0
	}
	if !byPrefix {
		if identification < maxSegments {
			identity &= 0xffff
		}
		return hashOctets(mix(seed, uint64(identity)<<32|uint64(length)), payload)
	}

	payload = payload[:min(length, fragmentPrefix)]
	if identification == inet.InPlaceOfZero {
		identification = 0
	}
	if udp == nil {
		length = len(payload)
	} else if p.MoreFragments() {
		length = int(binary.BigEndian.Uint16(udp[4:]) - udpHeaderLen)
	}
	return hashOctets(mix(seed, uint64(identification)<<48|uint64(length)), payload)
}
