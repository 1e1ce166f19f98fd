package octets

import "encoding/binary"

// Append16 appends big-endian numbers of two octets.
func Append16(b []byte, values ...uint16) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint16(b, v)
	}
	return b
}

// Append32 appends big-endian numbers of four octets.
func Append32(b []byte, values ...uint32) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return b
}

// Flags packs up to eight flags into an octet, the first in its lowest bit.
func Flags(flags ...bool) (b uint8) {
	for n, set := range flags {
		if set {
			b |= 1 << n
		}
	}
	return b
}

// Flag reports whether bit n of an octet is set, counting from the lowest.
func Flag(b uint8, n int) bool { return b>>n&1 != 0 }
