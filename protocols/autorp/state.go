package autorp

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	Packets    []engine.Packet
	Complaints []engine.Complaint
	Stops      []forwarding.Stop

	// MappingsChanged says that [Engine.Mappings] has something new for PIM.
	MappingsChanged bool

	// For telemetry and, through their memos, for a restart.
	Entries []engine.Change[Key, EntryState]
	Global  *GlobalState // nil if it is the same
}

// A Mapping gives a range of groups an RP or, if it is negative, says that they have none.
type Mapping struct {
	wire.Range

	RP netip.Addr
}

func (m Mapping) compare(other Mapping) int {
	order := cmp.Or(m.RP.Compare(other.RP), m.Groups.Compare(other.Groups))
	switch {
	case order != 0, m.Negative == other.Negative:
		return order
	case m.Negative:
		return 1
	default:
		return -1
	}
}

// A Key names what one candidate has announced, or one agent has mapped, for a range of groups.
type Key struct {
	Type   wire.Type
	Router netip.Addr // the candidate or the agent
	Groups netip.Prefix
}

// Compare orders keys by type, groups and router.
func (k Key) Compare(other Key) int {
	return cmp.Or(cmp.Compare(k.Type, other.Type), k.Groups.Compare(other.Groups), k.Router.Compare(other.Router))
}

// An Entry is one range of a message. It is stored as JSON, which every later release must be able to read.
type Entry struct {
	Type      wire.Type     `json:"type"`
	Sender    netip.Addr    `json:"sender"`
	RP        netip.Addr    `json:"rp"`
	Groups    netip.Prefix  `json:"groups"`
	Negative  bool          `json:"negative,omitzero"`
	HoldTime  time.Duration `json:"hold,omitzero"` // zero for ever
	Interface string        `json:"in,omitzero"`   // empty if the message was our own
}

func (e Entry) key() Key {
	if e.Type == wire.Announcement {
		return Key{Type: e.Type, Router: e.RP, Groups: e.Groups}
	}
	return Key{Type: e.Type, Router: e.Sender, Groups: e.Groups}
}

func (e Entry) mapping() Mapping {
	return Mapping{Range: wire.Range{Groups: e.Groups, Negative: e.Negative}, RP: e.RP}
}

// EntryState is an entry that is in force.
type EntryState struct {
	Entry

	Expires engine.Instant // zero for never
}

// Memo returns what [Engine.Restore] needs. A refresh leaves it the same.
func (s *EntryState) Memo() Entry { return s.Entry }

// GlobalState is the roles that the router has, and its counters.
type GlobalState struct {
	Enabled, IsCandidate, IsAgent bool

	// Sent and Relayed count a message once on each interface. Received leaves out repeats.
	Sent, Received Messages
	Relayed        uint64
	// RPFFailed counts the messages that did not come from the direction of their sender.
	// Flooding makes some on every loop of links.
	RPFFailed uint64
	Drops     inet.Drops
}

// Messages counts messages by type.
type Messages struct {
	Announcements, Mappings uint64
}

func (m *Messages) add(t wire.Type, n int) {
	if t == wire.Announcement {
		m.Announcements += uint64(n)
	} else {
		m.Mappings += uint64(n)
	}
}
