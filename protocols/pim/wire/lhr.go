package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// The attribute that lists last-hop routers. docs/lhr-discovery.md has the layout.

// An LHR is a last-hop router.
type LHR struct {
	Addr      netip.Addr
	Important bool
}

// Op is what an LHR attribute does to the sender's list.
type Op uint8

// The operations.
const (
	Add Op = iota
	Remove
	// Span gives all that the list has from its first address to its last.
	Span
	// Check ends a Join with a summary of the whole list.
	Check
	// Resend goes downstream, in a Prune, and asks for the whole list.
	Resend
)

const (
	opShift                         = 5
	importantBit, firstBit, lastBit = 0x10, 0x08, 0x04
	incompleteBit                   = 0x10 // in a Check
)

// LHRs is the value of one such attribute.
type LHRs struct {
	Op        Op
	Addrs     []netip.Addr // in ascending order
	Important bool
	// A Span may reach down to the start of the list, and up to its end.
	First, Last bool

	Summary    Summary
	Incomplete bool
}

// A Summary stands for a list, and follows each change to it in constant time.
type Summary struct {
	Count  uint32
	Digest uint64
}

// Tally adds an LHR, with 1, or takes it out, with -1.
func (s *Summary) Tally(l LHR, sign int) {
	sum := sha256.Sum256(append(l.Addr.AsSlice(), flag(l.Important, 1)))
	s.Count, s.Digest = s.Count+uint32(sign), s.Digest^binary.BigEndian.Uint64(sum[:])
}

// Attributes returns as many as it takes. The pieces of a Span overlap by one
// address, so that each holds by itself, whichever others are lost.
func (l LHRs) Attributes(kind uint8, f inet.Family) (all []Attribute) {
	fit := (math.MaxUint8 - 2) / f.AddrLen()
	for rest, first := l.Addrs, true; len(rest) > 0 || l.Op >= Span; first = false {
		n := min(len(rest), fit)
		last := n == len(rest)
		flags := uint8(l.Op)<<opShift | flag(l.Important, importantBit) | flag(l.Incomplete, incompleteBit) |
			flag(first && l.First, firstBit) | flag(last && l.Last, lastBit)
		value := inet.AppendAddrs([]byte{byte(n), flags}, rest[:n]...)
		if l.Op == Check {
			value = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(value, l.Summary.Count), l.Summary.Digest)
		}
		all = append(all, Attribute{Type: kind, Value: value})
		if last {
			break
		}
		if l.Op == Span {
			n--
		}
		rest = rest[n:]
	}
	return all
}

// LHRs reads one of those.
func (a Attribute) LHRs(f inet.Family) (l LHRs, valid bool) {
	r := octets.NewReader(a.Value)
	count, flags := r.Uint8(), r.Uint8()
	l = LHRs{Op: Op(flags >> opShift), Addrs: r.Addrs(f, int(count))}
	if l.Op == Check {
		l.Summary, l.Incomplete = Summary{Count: r.Uint32(), Digest: uint64(r.Uint32())<<32 | uint64(r.Uint32())}, flags&incompleteBit != 0
	} else {
		l.Important, l.First, l.Last = flags&importantBit != 0, flags&firstBit != 0, flags&lastBit != 0
	}
	bounded := l.Op != Span || count > 0 || l.First && l.Last
	return l, !r.Short() && bounded && slices.IsSortedFunc(l.Addrs, netip.Addr.Compare) &&
		!slices.ContainsFunc(l.Addrs, func(a netip.Addr) bool { return !inet.IsRoutableSource(a) })
}
