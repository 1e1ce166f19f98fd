// Package octets reads and writes the fields of a message, for the codecs.
package octets

import (
	"encoding/binary"
	"net/netip"
)

// A Family is an address family, which tells the length of its addresses.
type Family interface {
	AddrLen() int
}

// A Reader takes big-endian fields off the front of a message. Reading past
// the end yields zeros and sets [Reader.Short], so a decoder checks only once.
type Reader struct {
	rest  []byte
	short bool
}

// NewReader returns a reader of b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Len returns the number of unread octets.
func (r *Reader) Len() int { return len(r.rest) }

// Short reports whether any read ran past the end.
func (r *Reader) Short() bool { return r.short }

// Bytes returns the next n octets without copying them, or nil.
func (r *Reader) Bytes(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.short = nil, true
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *Reader) array(n int) (a [16]byte) {
	copy(a[:], r.Bytes(n))
	return a
}

// Uint8 reads one octet.
func (r *Reader) Uint8() uint8 { return r.array(1)[0] }

// Uint16 reads two octets.
func (r *Reader) Uint16() uint16 {
	a := r.array(2)
	return binary.BigEndian.Uint16(a[:])
}

// Uint32 reads four octets.
func (r *Reader) Uint32() uint32 {
	a := r.array(4)
	return binary.BigEndian.Uint32(a[:])
}

// MAC reads an Ethernet address.
func (r *Reader) MAC() [6]byte {
	a := r.array(6)
	return [6]byte(a[:])
}

// Addr reads an address.
func (r *Reader) Addr(f Family) netip.Addr {
	a := r.array(f.AddrLen())
	if f.AddrLen() == 4 {
		return netip.AddrFrom4([4]byte(a[:4]))
	}
	return netip.AddrFrom16(a)
}

// Addrs reads n addresses. It allocates nothing unless they are all there.
func (r *Reader) Addrs(f Family, n int) []netip.Addr {
	list := Reader{rest: r.Bytes(n * f.AddrLen())}
	if list.Len() == 0 {
		return nil
	}
	addrs := make([]netip.Addr, n)
	for i := range addrs {
		addrs[i] = list.Addr(f)
	}
	return addrs
}
