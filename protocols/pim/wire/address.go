package wire

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// The encoded addresses of RFC 7761 §4.9.1.

const nativeEncoding = 0

// Flags of an encoded group.
const (
	scopedBit = 0x01
	bidirBit  = 0x80
)

// Flags of an encoded source.
const (
	rptBit = 1 << iota
	wildcardBit
	sparseBit
)

// A Source is an entry in a group's list of joins or prunes. With neither flag
// it means (S,G), with RPT (S,G,rpt), and with both (*,G) at the RP in Addr.
type Source struct {
	Addr          netip.Addr
	Wildcard, RPT bool
	Attributes    []Attribute
}

func (s Source) size() int { return 4 + s.Addr.BitLen()/8 + Len(s.Attributes...) }

type reader struct {
	*octets.Reader

	flags   uint8 // of the header
	invalid bool
}

func (r *reader) failed() bool { return r.invalid || r.Short() }

func (r *reader) require(ok bool) { r.invalid = r.invalid || !ok }

func (r *reader) seconds() time.Duration { return time.Duration(r.Uint16()) * time.Second }

func (r *reader) family() inet.Family {
	f, encoding := r.encodedFamily()
	r.require(encoding == nativeEncoding)
	return f
}

func (r *reader) encodedFamily() (f inet.Family, encoding uint8) {
	number := r.Uint8()
	r.require(number == 1 || number == 2)
	if number == 2 {
		f = inet.IPv6
	}
	return f, r.Uint8()
}

func (r *reader) unicast() netip.Addr { return r.Addr(r.family()) }

func (r *reader) group() netip.Prefix { return r.groupRange().Groups }

func (r *reader) groupRange() Range {
	f, flags, bits := r.family(), r.Uint8(), int(r.Uint8())
	groups := netip.PrefixFrom(r.Addr(f), bits)
	r.require(groups.IsValid())
	return Range{Groups: groups, Bidir: flags&bidirBit != 0, Scoped: flags&scopedBit != 0}
}

func (r *reader) source() Source {
	f, encoding := r.encodedFamily()
	flags, bits := r.Uint8(), int(r.Uint8())
	r.require(bits == 8*f.AddrLen() && encoding <= attributeEncoding)
	s := Source{Addr: r.Addr(f), Wildcard: flags&wildcardBit != 0, RPT: flags&rptBit != 0}
	if encoding == attributeEncoding {
		s.Attributes = r.attributes()
	}
	return s
}

func appendFamily(b []byte, a netip.Addr) []byte {
	return append(b, 1+byte(inet.FamilyOf(a)), nativeEncoding)
}

func appendUnicast(b []byte, a netip.Addr) []byte { return inet.AppendAddrs(appendFamily(b, a), a) }

func appendMasked(b []byte, a netip.Addr, flags byte, bits int) []byte {
	return inet.AppendAddrs(append(appendFamily(b, a), flags, byte(bits)), a)
}

func appendGroup(b []byte, g netip.Prefix) []byte { return appendRange(b, Range{Groups: g}) }

func appendRange(b []byte, r Range) []byte {
	return appendMasked(b, r.Groups.Addr(), flag(r.Bidir, bidirBit)|flag(r.Scoped, scopedBit), r.Groups.Bits())
}

func appendSource(b []byte, s Source) []byte {
	encodingAt := len(b) + 1
	b = appendMasked(b, s.Addr, sparseBit|flag(s.Wildcard, wildcardBit)|flag(s.RPT, rptBit), s.Addr.BitLen())
	b[encodingAt] = flag(len(s.Attributes) > 0, attributeEncoding)
	return appendAttributes(b, s.Attributes)
}
