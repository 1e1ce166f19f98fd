package inet

import (
	"encoding/binary"
	"math"
	"slices"
)

// InPlaceOfZero is the identification of the fragments of a datagram whose own is zero. A raw
// socket would give each of them another.
const InPlaceOfZero = 0x8000

// Offset returns where an IPv4 fragment's payload lies in that of its datagram.
func (t Transit) Offset() int { return int(t.Identity()&offsetMask) * 8 }

// MoreFragments reports whether the packet is an IPv4 fragment, and not the last.
func (t Transit) MoreFragments() bool { return t.Identity()&moreFragments != 0 }

// MayFragment reports whether a router may cut the packet.
func (t Transit) MayFragment() bool { return t.Family() == IPv4 && t.Identity()&dontFragment == 0 }

// fragmentHeader returns a copy of the header that suits a fragment.
func (t Transit) fragmentHeader() []byte {
	header := slices.Clone(t.header)
	if binary.BigEndian.Uint16(header[4:]) == 0 {
		binary.BigEndian.PutUint16(header[4:], InPlaceOfZero)
	}
	return header
}

// From returns, as a fragment, the part of an IPv4 packet that lies at or beyond an offset in its
// datagram. That is a multiple of 8. It reports false if there is no such part.
func (t Transit) From(offset int) (Transit, bool) {
	skipped := offset - t.Offset()
	if skipped <= 0 || t.Family() != IPv4 {
		return t, true
	}
	if skipped >= len(t.Payload) {
		return Transit{}, false
	}
	t.header = t.fragmentHeader()
	binary.BigEndian.PutUint16(t.header[6:], binary.BigEndian.Uint16(t.header[6:])+uint16(skipped/8))
	t.Payload = t.Payload[skipped:]
	t.Fragment = true
	return t, true
}

// Reassemble returns the datagram of some IPv4 fragments, which are sorted by offset. It reports
// false unless they cover it exactly.
func Reassemble(fragments []Transit) (Transit, bool) {
	length := 0
	for n, f := range fragments {
		if f.Offset() != length || f.MoreFragments() == (n == len(fragments)-1) {
			return Transit{}, false
		}
		length += len(f.Payload)
	}
	if len(fragments) == 0 || len(fragments[0].header)+length > math.MaxUint16 {
		return Transit{}, false
	}
	whole := fragments[0]
	whole.header = slices.Clone(whole.header)
	clear(whole.header[6:8])
	whole.Fragment = false
	whole.Payload = make([]byte, 0, length)
	for _, f := range fragments {
		whole.Payload = append(whole.Payload, f.Payload...)
	}
	return whole, true
}

// fragment follows RFC 791 §3.2.
func (t Transit) fragment(mtu int) (fragments [][]byte) {
	header := t.fragmentHeader()
	field := binary.BigEndian.Uint16(header[6:]) // flags and offset
	for rest := t.Payload; len(rest) > 0; {
		n, more := len(rest), uint16(0)
		if room := mtu - len(header); n > room {
			n, more = room&^7, moreFragments
		}
		binary.BigEndian.PutUint16(header[6:], field|more)
		fragments = append(fragments, t.assemble(header, rest[:n], t.TTL-1))
		rest, field = rest[n:], field+uint16(n/8)

		const copied, noOperation = 0x80, 1
		for option := range ipv4Options(header[ipv4HeaderLen:]) {
			if option[0]&copied == 0 {
				for i := range option {
					option[i] = noOperation
				}
			}
		}
	}
	return fragments
}
