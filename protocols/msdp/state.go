package msdp

import (
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Output is what the events since the last [Engine.Flush] call for.
type Output struct {
	// Connections are by peer, in order. Each change closes whatever the peer had.
	Connections []engine.Change[netip.Addr, Connection]
	// Writes follow those. Unlike the lists, their data is the driver's to keep.
	Writes []Write

	// Sources are for PIM.
	Sources []Source

	// For telemetry. The entries are for a restart too.
	Peers   []engine.Change[netip.Addr, PeerState]
	Entries []engine.Change[inet.Channel, EntryState]
}

// A Connection is a request to open one. The driver answers with [Engine.Connected] or
// [Engine.Disconnected].
type Connection struct {
	Local    netip.Addr
	Passive  bool // it is to listen, and may take a new connection in place of the last
	Password Password
}

// A Write is the next part of the stream to a peer. The driver answers with [Engine.Written].
type Write struct {
	Peer netip.Addr
	Data []byte
}

// A Source is one that a peer has announced.
type Source struct {
	inet.Channel

	Peer   netip.Addr
	Packet []byte // one that came with it; optional
	// Refused says that a filter now refuses the source, so that its stream is to end. When
	// an entry merely expires nothing is said, and the stream goes on while it has packets.
	Refused bool
}

// SessionState is a state of the machine of §11.
type SessionState uint8

// The states. A peer is Inactive while it waits to try again.
const (
	Disabled SessionState = iota
	Inactive
	Listen
	Connecting
	Established
)

func (s SessionState) String() string {
	return [...]string{"disabled", "inactive", "listen", "connecting", "established"}[s]
}

// PeerState is a peering as telemetry shows it.
type PeerState struct {
	State     SessionState
	Since     engine.Instant // when it last became Established, or ceased to be
	LastError string         // why the last session or attempt failed
	Entries   int            // of the cache
	Sessions  uint64         // how often it has become Established

	Sent, Received Messages
	Drops          Drops
}

// Messages counts what has gone one way.
type Messages struct {
	Entries    uint64 // of Source-Actives
	Packets    uint64 // inside those
	KeepAlives uint64
}

// Drops counts what a peer has sent in vain.
type Drops struct {
	PeerRPF, Filtered, Limit, BadAddress uint64 // entries
	Malformed, Unsupported               uint64 // messages
}

// EntryState is an entry of the cache. It is stored as JSON, which every later release
// must be able to read.
type EntryState struct {
	RP    netip.Addr     `json:"rp"`
	Peer  netip.Addr     `json:"peer,omitzero"` // invalid if it is Originated
	Rule  Rule           `json:"rule"`
	Since engine.Instant `json:"since"`
}

// A Rule is the reason why an entry was accepted.
type Rule uint8

// The rules, in the order in which they are tried.
const (
	Originated    Rule = iota // the source is our own
	MeshMember                // §10.2
	OnlyPeer                  // with one peer there can be no loop
	PeerIsRP                  // §10.1.3 (i)
	PeerIsNextHop             // of the route to the RP: (ii), and (iii) for an IGP
	StaticPeer                // (v), which includes a default peer
	SameNextHop               // the peer lies the same way as the RP; for (iii) and (iv), which need BGP
	rules
)
