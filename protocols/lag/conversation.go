package lag

import (
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Conversations is how many there are of each kind.
const Conversations = 4096

// An Algorithm gives each frame a conversation. The value is the one on the wire.
type Algorithm uint32

// The algorithms of IEEE 802.1.
const (
	Unspecified Algorithm = 0x0080c200 + iota
	CVID
	SVID
	ISID
	TESID
	FlowHash
)

func (a Algorithm) String() string {
	if a >= Unspecified && a <= FlowHash {
		return [...]string{"UNSPECIFIED", "C_VID", "S_VID", "I_SID", "TE_SID", "FLOW_HASH"}[a-Unspecified]
	}
	return fmt.Sprintf("%08x", uint32(a))
}

// A Digest stands for a table too large to send.
type Digest [md5.Size]byte

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// A List gives some conversations their links or gateways, best first.
type List struct {
	First, Last uint16
	Order       []uint16
}

// Lists are sorted, and do not overlap.
type Lists []List

// Orders yields every conversation, with its order or nil.
func (ls Lists) Orders(yield func(uint16, []uint16) bool) {
	for id := range uint16(Conversations) {
		if len(ls) > 0 && id > ls[0].Last {
			ls = ls[1:]
		}
		var order []uint16
		if len(ls) > 0 && id >= ls[0].First {
			order = ls[0].Order
		}
		if !yield(id, order) {
			return
		}
	}
}

// Digest covers each conversation's order, a zero and its ID.
func (ls Lists) Digest() Digest {
	sum, buffer := md5.New(), []byte{}
	for id, order := range ls.Orders {
		buffer = Append16(Append16(buffer[:0], order...), 0, id)
		sum.Write(buffer)
	}
	return Digest(sum.Sum(nil))
}

// First returns the first of an order that is available, or zero.
func First(order, available []uint16) uint16 {
	if at := slices.IndexFunc(order, func(n uint16) bool { return slices.Contains(available, n) }); at >= 0 {
		return order[at]
	}
	return 0
}

// Spread picks a link for a conversation that has no list, or zero. When a link
// comes or goes, only the conversations that it gains or loses move.
func Spread(id uint16, links []uint16) (best uint16) {
	var highest uint64
	for _, link := range links {
		const odd = 0x9e3779b97f4a7c15
		x := (uint64(id)<<16 | uint64(link)) * odd
		x = (x ^ x>>32) * odd
		x = (x ^ x>>29) * odd
		if x >= highest {
			best, highest = link, x
		}
	}
	return best
}

// Services gives I-SIDs their conversations. Any other is conversation 0.
type Services map[uint32]uint16

// Digest covers each conversation's I-SIDs in order, and its ID.
func (s Services) Digest() Digest {
	var byConversation [Conversations][]byte
	for _, service := range slices.Sorted(maps.Keys(s)) {
		byConversation[s[service]] = binary.BigEndian.AppendUint32(byConversation[s[service]], service)
	}
	sum := md5.New()
	for id, services := range byConversation {
		sum.Write(Append16(services, uint16(id)))
	}
	return Digest(sum.Sum(nil))
}

// A Mask is a set of conversations.
type Mask [Conversations / 8]byte

// Add puts a conversation in.
func (m *Mask) Add(id uint16) { m[id/8] |= 1 << (id % 8) }

// Merge puts in those of another.
func (m *Mask) Merge(other *Mask) {
	for n := range m {
		m[n] |= other[n]
	}
}

// Has reports whether a conversation is in.
func (m *Mask) Has(id uint16) bool { return m[id/8]&(1<<(id%8)) != 0 }

// String lists the conversations, like 0,10-19.
func (m *Mask) String() string {
	var b []byte
	for id := uint16(0); id < Conversations; id++ {
		if !m.Has(id) {
			continue
		}
		first := id
		for id+1 < Conversations && m.Has(id+1) {
			id++
		}
		b = strconv.AppendInt(append(b, ','), int64(first), 10)
		if id > first {
			b = strconv.AppendInt(append(b, '-'), int64(id), 10)
		}
	}
	return strings.TrimPrefix(string(b), ",")
}
