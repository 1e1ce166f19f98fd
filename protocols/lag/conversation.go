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

	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Conversations is how many Conversation IDs there are, for ports and for gateways alike.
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

// Digest returns the standard's MD5 digest, of each conversation's order, a zero and its ID.
func (ls Lists) Digest() Digest {
	sum := md5.New()
	var buffer []byte
	for id, order := range ls.Orders {
		buffer = octets.Append16(octets.Append16(buffer[:0], order...), 0, id)
		sum.Write(buffer)
	}
	return Digest(sum.Sum(nil))
}

// Services gives I-SIDs their conversations. Any other is conversation 0.
type Services map[uint32]uint16

// Digest returns the standard's MD5 digest, of each conversation's sorted I-SIDs and its ID.
func (s Services) Digest() Digest {
	var byConversation [Conversations][]byte
	for _, service := range slices.Sorted(maps.Keys(s)) {
		byConversation[s[service]] = binary.BigEndian.AppendUint32(byConversation[s[service]], service)
	}
	sum := md5.New()
	for id, services := range byConversation {
		sum.Write(octets.Append16(services, uint16(id)))
	}
	return Digest(sum.Sum(nil))
}

// A Mask is a set of conversations.
type Mask [Conversations / 8]byte

// Add puts a conversation in.
func (m *Mask) Add(id uint16) { m[id/8] |= 1 << (id % 8) }

// Merge puts in the conversations of another mask.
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
