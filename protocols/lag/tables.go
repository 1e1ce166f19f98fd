package lag

import (
	"crypto/md5"
	"encoding/binary"

	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// MaxMembers is how many members one system may give an aggregate.
const MaxMembers = 64

// A Direction is where a conversation's gateway or port lies, as seen from this system.
type Direction uint8

// The directions. FirstIPL+n is behind IPL n of [Wiring], and FirstMember+n is its member n.
const (
	Nowhere Direction = iota
	MyGateway
	FirstIPL
	FirstMember = FirstIPL + 2
)

// Directions holds one for each conversation.
type Directions [Conversations]Direction

// Tables is all that the dataplane needs for one aggregate.
type Tables struct {
	Wiring

	Gateways, Ports Directions
}

// Wiring is the part of the tables that is not by conversation.
type Wiring struct {
	GatewayAlgorithm, PortAlgorithm Algorithm
	Services                        Services
	DiscardWrong                    bool

	Members [MaxMembers]Member
	IPLs    [2]IPL
}

// A Member is a link to the partner. It has no name if its place is free.
type Member struct {
	Interface  string
	Collecting bool
}

// An IPL is a link to another system of the portal. It has no name if its place is free.
type IPL struct {
	Sharing

	Interface string
	Neighbor  MAC
	Use       Use
}

// Use is what a link that is shared by time is for at present. Any other IPL is
// closed or open.
type Use uint8

// The uses.
const (
	Closed Use = iota
	Open
	// Network leaves the link to the bridge. The neighbour floods to the aggregate
	// what it floods to us, so we must not.
	Network
	// NetworkAlone is that when the neighbour has no member to flood to.
	NetworkAlone
)

// Method is how an IPL shares its link with the network. The value is the last
// octet of the one on the wire.
type Method uint8

// The methods.
const (
	Separate Method = iota
	ByTime
	ByTag
	ByITag
	ByBVLAN
	ByPseudowire
)

func (m Method) String() string {
	return [...]string{"SEPARATE", "TIME", "TAG", "I_TAG", "B_VLAN", "PSEUDOWIRE", "unknown"}[min(m, ByPseudowire+1)]
}

// Sharing is a method and its numbers.
type Sharing struct {
	Method Method
	ID     uint32 // the I-SID, B-VID or label of an encapsulation
	Tags   []Tags // sorted
}

// Tags gives a run of gateway conversations their VIDs on a shared link.
type Tags struct {
	First, Last uint16
	// The VIDs of the first. Network is zero if its frames keep theirs.
	IPL, Network uint16
}

// EachTag yields the tags as runs of one conversation.
func (s Sharing) EachTag(yield func(Tags) bool) {
	for _, run := range s.Tags {
		for n := range run.Last - run.First + 1 {
			t := Tags{First: run.First + n, Last: run.First + n, IPL: run.IPL + n}
			if run.Network != 0 {
				t.Network = run.Network + n
			}
			if !yield(t) {
				return
			}
		}
	}
}

// Digests returns the digests of each conversation's number on the IPL and on the network link.
func (s Sharing) Digests() (ipl, network Digest) {
	var onIPL, onNetwork [Conversations]uint32
	for id := range onIPL {
		onIPL[id] = s.ID
	}
	for t := range s.EachTag {
		onIPL[t.First] = uint32(t.IPL)
		onNetwork[t.First] = uint32(t.Network)
	}
	return digestOfNumbers(&onIPL), digestOfNumbers(&onNetwork)
}

func digestOfNumbers(numbers *[Conversations]uint32) Digest {
	var b []byte
	for id, n := range numbers {
		b = binary.BigEndian.AppendUint32(b, n)
		b = octets.Append16(b, uint16(id))
	}
	return md5.Sum(b)
}
