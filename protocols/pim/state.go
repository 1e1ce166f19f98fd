package pim

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/internal/register"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// What an engine publishes for telemetry.

// RouteState describes a (*,G) or (S,G) route.
type RouteState struct {
	Since engine.Instant
	Mode  Mode
	RP    netip.Addr
	// SPTBit is clear for (*,G), and for a source that comes down the shared tree or in Registers.
	SPTBit bool

	Incoming string     // empty if there is no reverse path
	Neighbor netip.Addr // RPF'; invalid if there is none
	// Accepted holds where else a bidirectional (*,G) takes packets, sorted.
	Accepted []string
	Switch   SwitchState
	Detour   Detour
	// Origin is where the reverse path is known from.
	Origin engine.Origin
	// Translation names the rule that makes the channel, if any. NeedsOuter says that the
	// driver is to bring the rule its packets.
	Translation string
	NeedsOuter  bool
	// Reported holds the feeds on which the driver is to ask for the channel by IGMP or MLD, sorted.
	Reported []string

	Protection forwarding.Protection

	Upstream   UpstreamState
	Register   RegisterState
	Downstream []DownstreamState // sorted

	LHRs *LHRSummary // nil without LHR discovery
}

// Outgoing returns the interfaces on which the route forwards, sorted.
func (s *RouteState) Outgoing() (names []string) {
	for _, d := range s.Downstream {
		if d.Forwarding {
			names = append(names, d.Interface)
		}
	}
	return names
}

// Mode is the kind of PIM that routes a group.
type Mode uint8

// The modes. Source-specific multicast is sparse mode with no RP.
const (
	Sparse Mode = iota
	Dense
	Bidir
)

// SwitchState is the second path of a route that is switching. It is zero for any other.
type SwitchState struct {
	Phase     forwarding.Phase
	Interface string // empty while the unicast route is gone
	Neighbor  netip.Addr
}

// A Detour says why a route does not follow the best unicast route. It is zero if it does.
type Detour struct {
	Reason     DetourReason
	PassedOver engine.Hop
}

// DetourReason is what is wrong with the next hop of the best unicast route.
type DetourReason uint8

// The reasons.
const (
	NoDetour      DetourReason = iota
	HopWithoutPIM              // it is no PIM neighbour, or its link has no PIM
	HopDrained                 // it is being drained
	HopDeaf                    // it, or this router itself, hears nothing on the source's link
)

// UpstreamState says whether a route has joined its source, or why not.
type UpstreamState uint8

// The upstream states.
const (
	NotJoined   UpstreamState = iota // nobody here needs a Join
	Joined                           // a Join is being sent
	Connected                        // the source is on the incoming link
	Local                            // the source is this machine
	NoRoute                          // no unicast route to the source
	NoInterface                      // the route leaves by a link that is down or has no PIM
	NoNeighbor                       // the next hop is not a PIM neighbour
	NoRP                             // (*,G), with no rendezvous point to join
	AtRP                             // (*,G) at its rendezvous point, or on its link
	Flooded                          // (*,G) in dense mode, whose sources come unasked
	Pruned                           // NotJoined in dense mode
	AtBoundary                       // the boundary of the incoming interface holds its Join back
)

// RegisterState is the state of a source's DR (RFC 7761 §4.4.1).
type RegisterState uint8

// The Register states.
const (
	RegisterNoInfo      = RegisterState(register.NoInfo)
	RegisterJoin        = RegisterState(register.Join)
	RegisterJoinPending = RegisterState(register.JoinPending)
	RegisterPrune       = RegisterState(register.Prune)
)

// DownstreamState is why a route does or does not forward on an interface.
type DownstreamState struct {
	Interface    string
	AssertWinner netip.Addr
	Assert       AssertState
	Forwarding   bool
	Joined       bool // by a neighbour, itself or as part of (*,G)
	Pruned       bool // from the shared tree or the flood, by a neighbour
	Listeners    bool
	Backup       BackupState
}

// BackupState is what a route does on an interface where it is not the usual forwarder.
type BackupState uint8

// The states.
const (
	NoBackup    BackupState = iota
	StandingBy              // it has joined the stream, and holds its copies back
	TakenOver               // it forwards, because the other router's copies are missing
	HandingOver             // it forwards until its successor does
)

// AssertState is the state of an Assert machine (RFC 7761 §4.6).
type AssertState uint8

// The Assert states.
const (
	NoAssert     = AssertState(assert.NoInfo)
	AssertWinner = AssertState(assert.Winner)
	AssertLoser  = AssertState(assert.Loser)
)

// SourceState describes a joined source by one of its routes.
type SourceState struct {
	Group     netip.Addr
	Interface string
}

// GlobalState is what belongs to no route or interface.
type GlobalState struct {
	Counters // of unicast messages

	Switches, SwitchTimeouts uint64
	BSR                      netip.Addr
	BSRPriority              uint8
	Mappings                 []Mapping
	UnreachableRPs           []netip.Addr // passed over for want of a route; sorted

	Identity                                     netip.Addr // as an LHR
	NoticesSent, NoticesReceived, NoticesSkipped uint64     // failure messages
}

// A Mapping offers an RP for a range of groups.
type Mapping struct {
	Groups netip.Prefix `json:"groups"`
	RP     netip.Addr   `json:"rp"`
	Static bool         `json:"-"` // or else from a BSR or from Auto-RP
	Bidir  bool         `json:"bidir,omitzero"`

	Scope       netip.Prefix `json:"scope,omitzero"` // of its zone
	Priority    uint8        `json:"priority"`
	HashMaskLen uint8        `json:"hash-mask"`

	AutoRP   bool `json:"-"`
	Negative bool `json:"-"` // of Auto-RP: the groups have no RP, and RP is only who says so
}

// InterfaceState is the protocol's state on an interface.
type InterfaceState struct {
	Counters

	Addr, DR     netip.Addr // invalid while the interface is down
	DRReason     DRReason
	Passive      bool
	Mode         Mode        // Sparse or Dense
	Forwarders   []Forwarder // sorted
	GenerationID uint32
	Neighbors    []NeighborState // sorted

	DRPriority uint32 // as announced
	Patience   forwarding.Patience
	Takeovers  uint64 // of one channel each, by the standby
	// Deaf says that the link has carrier, but neither streams nor neighbours are heard on it.
	Deaf bool
	// Unlisted counts the interface's addresses that its Hellos have no room for.
	Unlisted int
}

// DRReason says why the DR is who it is.
type DRReason uint8

// The reasons.
const (
	StandardElection = DRReason(neighbor.Standard)      // the sticky DR is off
	PlainNeighbor    = DRReason(neighbor.PlainNeighbor) // it is on, but some neighbour lacks it
	WaitingForDR     = DRReason(neighbor.Waiting)       // nobody has named a DR yet
	Elected          = DRReason(neighbor.Elected)       // the best of those present, when last there was none
	Adopted          = DRReason(neighbor.Adopted)       // it was there first, or another router named it
)

// A Forwarder is the DF of a link for one RP. It is invalid while there is none.
type Forwarder struct {
	RP netip.Addr `json:"rp"`
	DF netip.Addr `json:"df,omitzero"`
}

// NeighborState is what a neighbour's latest Hello said.
type NeighborState struct {
	wire.Hello

	Addr           netip.Addr
	Sticky         bool            // it has the sticky DR
	Common         wire.Extensions // those that we both have, under the same numbers
	Since, Expires engine.Instant
	Standby        bool // it has the standby enabled on the link
	Drained        bool
}

// Counters count what happened on an interface.
type Counters struct {
	Sent, Received Messages
	Drops          inet.Drops
}

// Messages counts messages by type.
type Messages struct {
	Hellos, JoinPrunes, Asserts, Bootstraps uint64
	Registers, RegisterStops, CandidateRPs  uint64
	Grafts, StateRefreshes, Elections       uint64
}

func (m *Messages) count(t wire.Type) {
	switch t {
	case wire.TypeHello:
		m.Hellos++
	case wire.TypeJoinPrune:
		m.JoinPrunes++
	case wire.TypeAssert:
		m.Asserts++
	case wire.TypeBootstrap:
		m.Bootstraps++
	case wire.TypeRegister:
		m.Registers++
	case wire.TypeRegisterStop:
		m.RegisterStops++
	case wire.TypeCandidateRP:
		m.CandidateRPs++
	case wire.TypeGraft:
		m.Grafts++
	case wire.TypeStateRefresh:
		m.StateRefreshes++
	case wire.TypeElection:
		m.Elections++
	default:
	}
}

// LHRSummary sums up a route's last-hop routers.
type LHRSummary struct {
	Count    int
	Complete bool
	Unknown  []Neighbor // that join, and send no list
}

// A Neighbor is a router on an interface.
type Neighbor struct {
	Interface string     `json:"interface"`
	Addr      netip.Addr `json:"address"`
}

// An LHRKey names a last-hop router of a route.
type LHRKey struct {
	inet.Channel

	LHR netip.Addr
}

// Compare orders keys by channel first.
func (k LHRKey) Compare(l LHRKey) int {
	return cmp.Or(k.Channel.Compare(l.Channel), k.LHR.Compare(l.LHR))
}

// LHRState is what is known of a last-hop router.
type LHRState struct {
	Via       Neighbor // zero for this router
	Since     engine.Instant
	Important bool
}

// Usage is what a channel has carried while an LHR was in its list, so far or in all.
type Usage struct {
	LHRKey

	Interface  string
	Start, End engine.Instant
	Octets     uint64
	Ended      bool
}

// A ReservationKey names a channel on an outgoing interface.
type ReservationKey struct {
	inet.Channel

	Interface string
}

// ReservationState is the QoS that an interface is asked for, and what it grants.
type ReservationState struct {
	Asked   qos.Request
	Faults  qos.Options
	Refused bool // it does not forward, since it has faults and was not asked to go on

	Protected, Limit qos.Rate
	Priority         uint8
	Charged          qos.Rate // to the interface
	WithGroup        bool     // it is protected as part of (*,G), at no charge
	Depth            uint16   // of its queue
	Released         bool     // it holds nothing, since another router cannot meet the request
}

// FaultState is a need that is not met, on one of our interfaces or at another router.
type FaultState struct {
	Interface string
	From      netip.Addr
	Since     engine.Instant
}

// CompareFaults orders faults by channel first.
func CompareFaults(a, b wire.Fault) int { return failure.Compare(a, b) }
