package lag

import (
	"crypto/md5"
	"encoding/binary"
)

// MaxMembers is how many members one system may give an aggregate.
const MaxMembers = 64

// A Way is where a conversation's gateway or port lies.
type Way uint8

// The ways. FirstIPL and FirstMember start a run of each.
const (
	Nowhere Way = iota
	MyGateway
	FirstIPL
	FirstMember = FirstIPL + 2
)

// Ways holds one for each conversation.
type Ways [Conversations]Way

// Tables is all that the dataplane needs for one aggregate.
type Tables struct {
	Wiring

	Gateways, Ports Ways
}

// Wiring is the part of the tables that is not by conversation.
type Wiring struct {
	GatewayAlgorithm, PortAlgorithm Algorithm
	Services                        Services
	DiscardWrong                    bool

	Members [MaxMembers]Member
	IPLs    [2]IPL
}

// A Member has no name if its place is free.
type Member struct {
	Interface  string
	Collecting bool
}

// An IPL has no name if its place is free.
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

// Digests covers each conversation's number on the IPL and on the network link.
func (s Sharing) Digests() (ipl, network Digest) {
	var numbers [2][Conversations]uint32
	for id := range numbers[0] {
		numbers[0][id] = s.ID
	}
	for t := range s.EachTag {
		numbers[0][t.First], numbers[1][t.First] = uint32(t.IPL), uint32(t.Network)
	}
	digest := func(numbers *[Conversations]uint32) Digest {
		var b []byte
		for id, n := range numbers {
			b = Append16(binary.BigEndian.AppendUint32(b, n), uint16(id))
		}
		return md5.Sum(b)
	}
	return digest(&numbers[0]), digest(&numbers[1])
}
