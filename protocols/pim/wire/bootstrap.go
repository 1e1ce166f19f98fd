package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

const noForwardBit = 0x80

// Bootstrap is one fragment of the message of RFC 5059 §4.1.
type Bootstrap struct {
	NoForward   bool
	Tag         uint16 // the same in all fragments
	HashMaskLen uint8
	Priority    uint8
	BSR         netip.Addr
	Ranges      []RangeRPs
}

// A Range is a range of groups, with its flags.
type Range struct {
	Groups        netip.Prefix
	Bidir, Scoped bool
}

// RangeRPs is a range and this fragment's share of its RPs.
type RangeRPs struct {
	Range

	Total uint8 // in all fragments
	RPs   []RP
}

// An RP is a candidate for a range. A lower priority is better.
type RP struct {
	Addr     netip.Addr
	HoldTime time.Duration
	Priority uint8
}

// Type returns [TypeBootstrap].
func (Bootstrap) Type() Type { return TypeBootstrap }

func (m Bootstrap) appendBody(b []byte) []byte {
	if m.NoForward {
		b[1] = noForwardBit
	}
	b = appendUnicast(append(binary.BigEndian.AppendUint16(b, m.Tag), m.HashMaskLen, m.Priority), m.BSR)
	for _, r := range m.Ranges {
		b = append(appendRange(b, r.Range), r.Total, byte(len(r.RPs)), 0, 0)
		for _, rp := range r.RPs {
			b = append(binary.BigEndian.AppendUint16(appendUnicast(b, rp.Addr), seconds(rp.HoldTime)), rp.Priority, 0)
		}
	}
	return b
}

func (r *reader) bootstrap() Message {
	m := Bootstrap{NoForward: r.flags&noForwardBit != 0, Tag: r.Uint16(), HashMaskLen: r.Uint8(), Priority: r.Uint8(), BSR: r.unicast()}
	for r.Len() > 0 && !r.failed() {
		set := RangeRPs{Range: r.groupRange(), Total: r.Uint8()}
		count, _ := r.Uint8(), r.Uint16()
		for ; count > 0 && !r.failed(); count-- {
			set.RPs = append(set.RPs, RP{Addr: r.unicast(), HoldTime: r.seconds(), Priority: r.Uint8()})
			r.Uint8()
		}
		m.Ranges = append(m.Ranges, set)
	}
	return m
}

// Pack cuts m into fragments that fit the MTU (RFC 5059 §4.1.1).
func (m Bootstrap) Pack(mtu int) []Bootstrap {
	f := inet.FamilyOf(m.BSR)
	rangeLen, rpLen := 8+f.AddrLen(), 6+f.AddrLen()
	capacity := max(min(mtu, math.MaxUint16)-f.HeaderLen(false)-headerLen-(6+f.AddrLen()), 2*rangeLen+rpLen)
	head := m
	head.Ranges = nil
	fragments, room := []Bootstrap{head}, capacity
	if len(m.Ranges) > 0 && m.Ranges[0].Scoped { // the first range of each fragment names the zone
		head.Ranges = []RangeRPs{{Range: m.Ranges[0].Range, Total: m.Ranges[0].Total}}
		capacity -= rangeLen
	}
	for _, r := range m.Ranges {
		for rest, first := r.RPs, true; first || len(rest) > 0; first = false {
			if room < rangeLen+len(rest)*rpLen && room < capacity {
				fragments, room = append(fragments, head), capacity
			}
			n := min(len(rest), (room-rangeLen)/rpLen)
			r.RPs, rest, room = rest[:n:n], rest[n:], room-rangeLen-n*rpLen
			last := &fragments[len(fragments)-1]
			last.Ranges = append(last.Ranges, r)
		}
	}
	return fragments
}

// CandidateRP is the advertisement of RFC 5059 §4.2.
type CandidateRP struct {
	RP

	Ranges []Range
}

// Type returns [TypeCandidateRP].
func (CandidateRP) Type() Type { return TypeCandidateRP }

func (m CandidateRP) appendBody(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(append(b, byte(len(m.Ranges)), m.Priority), seconds(m.HoldTime))
	b = appendUnicast(b, m.Addr)
	for _, r := range m.Ranges {
		b = appendRange(b, r)
	}
	return b
}

func (r *reader) candidateRP() Message {
	count := r.Uint8()
	m := CandidateRP{RP: RP{Priority: r.Uint8(), HoldTime: r.seconds(), Addr: r.unicast()}}
	for ; count > 0 && !r.failed(); count-- {
		m.Ranges = append(m.Ranges, r.groupRange())
	}
	return m
}
