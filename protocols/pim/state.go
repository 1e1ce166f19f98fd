package pim

import (
	"cmp"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// RouteState is a route, for the dataplane and for telemetry.
type RouteState struct {
	Incoming string     // empty if there is no reverse path
	Neighbor netip.Addr // upstream; invalid if there is none
	Branches []BranchState
	Since    engine.Instant
	RP       netip.Addr
	Switch   SwitchState
	Census   *CensusState // with LHR discovery
	Joiners  []Joiner     // with that or QoS

	// Accepted holds where else a bidirectional (*,G) takes packets, sorted.
	Accepted []string

	Mode     Mode
	Upstream UpstreamState
	Register RegisterState
	Shared   bool // it comes down the shared tree
	// Heard says that its source is active, and Keepalive that this alone keeps it joined.
	Heard, Keepalive bool
	// Silent asks the dataplane to report the next packet that comes in.
	Silent bool
	// Reserved says that some branch has a reservation, or that (*,G) has.
	Reserved bool
}

// SwitchState is a route's second way in. Its phase is zero if there is none.
type SwitchState struct {
	Interface string // empty while the unicast route is gone
	Neighbor  netip.Addr
	Phase     Phase
	Merge     bool // or else flip at the first packet
}

// accepts reports whether packets may come in that way too. A path that was given
// up may go on, for others. If it were the faster, what it brought at the end of
// the merge would come again. Only Registers are sure to be late, and to stop.
func (s SwitchState) accepts() bool {
	return s.Phase > Recording && (s.Phase != Filtering || s.Interface == engine.RegisterTunnel)
}

// GlobalState is what belongs to no route or interface.
type GlobalState struct {
	Counters // of unicast messages

	Switches, SwitchTimeouts uint64
	BSR                      netip.Addr
	BSRPriority              uint8
	Mappings                 []Mapping

	Identity                                     netip.Addr // as an LHR
	NoticesSent, NoticesReceived, NoticesSkipped uint64
}

// global returns the state for editing.
func (e *Engine) global() *GlobalState {
	e.stateChanged = true
	return &e.state
}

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
)

// BranchState is why a route does or does not forward on an interface.
type BranchState struct {
	Interface    string
	AssertWinner netip.Addr
	Assert       AssertRole
	Forwarding   bool
	Joined       bool // by a neighbour
	JoinedItself bool // and not as part of (*,G)
	Starved      bool // of the bandwidth that it was asked for
	Pruned       bool // from the shared tree or the flood, by a neighbour
	Listened     bool
}

// AssertRole is the state of an Assert machine.
type AssertRole uint8

// The Assert states.
const (
	NoAssert AssertRole = iota
	AssertWinner
	AssertLoser
)

// Outgoing returns the interfaces on which the route forwards, sorted.
func (s *RouteState) Outgoing() (names []string) {
	for _, b := range s.Branches {
		if b.Forwarding {
			names = append(names, b.Interface)
		}
	}
	return names
}

// CensusState sums up a route's last-hop routers.
type CensusState struct {
	Taken    bool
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

// LHRState is what is known of one.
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

// A ReservationKey names a branch.
type ReservationKey struct {
	inet.Channel

	Interface string
}

// ReservationState is what a branch is asked for, and what it grants.
type ReservationState struct {
	Asked   qos.Request
	Faults  qos.Options
	Refused bool // it does not forward, since it has faults and was not asked to go on

	Protected, Limit qos.Rate
	Priority         uint8
	Charged          qos.Rate // to the interface
	WithGroup        bool     // it is protected as part of (*,G), at no charge
}

// FaultState is a need that is not met, on one of our interfaces or at another router.
type FaultState struct {
	Interface string
	From      netip.Addr
	Since     engine.Instant
}

// SourceState describes a joined source by one of its routes.
type SourceState struct {
	Group     netip.Addr
	Interface string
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
}

// NeighborState is what a neighbour's latest Hello said.
type NeighborState struct {
	wire.Hello

	Addr           netip.Addr
	Sticky         bool // it has the sticky DR
	Common         wire.Extensions
	Since, Expires engine.Instant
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
