package pim

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Config holds the settings that all interfaces share.
type Config struct {
	RouterID netip.Addr // optional
	// A Join is refused if it would exceed these. MaxGroups may be zero, for no limit.
	MaxRoutes, MaxGroups int

	SSM          inet.Ranges
	Proxied      inet.Ranges   // groups that are not PIM's to route
	Dense        inet.Ranges   // groups that are dense on every interface
	StateRefresh time.Duration // zero for none
	StaticRPs    []StaticRP
	EmbeddedRP   bool
	CandidateBSR CandidateBSR
	CandidateRP  CandidateRP
	// SkipUnreachableRPs passes over an RP to which there is no route. All routers must agree on it.
	SkipUnreachableRPs bool
	// An RP accepts Registers for these sources, from these routers.
	RegisterSources, RegisterRouters inet.AllowList
	// Boundaries are by interface. One that has no PIM still stops Registers.
	Boundaries map[string]forwarding.Boundary

	// In these two the longest match decides.
	SPT      []SPTPolicy
	LiveLive []LivePolicy

	// MakeBeforeBreak keeps a channel's old path until its new one delivers.
	MakeBeforeBreak bool
	MergeWindow     time.Duration // must exceed the difference between two paths' delays
	SwitchTimeout   time.Duration // how long to wait for the new path
	// MergeCapacity is how many packets the merge may have to remember. Zero means any number.
	MergeCapacity int
	// OrderedGroups keep their packets' order while they have two paths.
	OrderedGroups []netip.Prefix
	// Redundant streams have their spare legs joined for as long as their first are wanted.
	Redundant []forwarding.RedundantStream
	// Translations make channels whose source is this router.
	Translations forwarding.Translations

	DROption uint16 // the sticky DR's Hello option

	// Drained hands every role to other routers, and asks the neighbours to join elsewhere.
	Drained bool

	LHR             LHRConfig
	QoS             QoSConfig
	ExtensionOption uint16 // the Hello option that announces those two
}

// extensions returns the numbers of those that are enabled.
func (c *Config) extensions() (x wire.Extensions) {
	if c.LHR.Enabled {
		x.LHR = c.LHR.Attribute
	}
	if c.QoS.Enabled {
		x.QoS = c.QoS.Attribute
		x.Failure = c.QoS.FailureType
		x.Features = c.QoS.features()
	}
	return x
}

func (c *Config) anyExtension() bool { return c.extensions() != wire.Extensions{} }

// LHRConfig holds the settings of last-hop router discovery.
type LHRConfig struct {
	Enabled   bool
	Attribute uint8
	Addr      netip.Addr // ours; optional
	// ChangesOnly refreshes a list by its summary alone.
	ChangesOnly bool
	// Important marks this router as an important LHR.
	Important bool
	// ImportantOnly passes on only the LHRs that are so marked, or that match one of the lists.
	ImportantOnly                  bool
	ImportantGroups, ImportantLHRs []netip.Prefix
	// These bound the LHRs and the Joins that neighbours can make us store.
	Max, MaxPerNeighbor int
	// Checkpoint is how often the usage of present LHRs is told, or zero.
	Checkpoint time.Duration
}

// QoSConfig holds the settings of quality of service.
type QoSConfig struct {
	Enabled     bool
	Attribute   uint8
	FailureType wire.Type
	Policies    []QoSPolicy // the longest match decides
	Links       map[string]LinkQoS
	MaxPriority uint8

	Station netip.Addr // named in our own listeners' requests; optional
	Notify  Audience
	// Allowed holds those with whom routed failure messages are exchanged. Empty means nobody.
	Allowed inet.AllowList
	// ReleaseOnFailure gives up a reservation while another router cannot meet its request.
	ReleaseOnFailure bool
}

func (c *QoSConfig) features() wire.Features {
	features := wire.TakesHopByHop | wire.KnowsQueueDepth
	if c.ReleaseOnFailure {
		features |= wire.ReleasesOnFailure
	}
	return features
}

func (c *QoSConfig) allows(a netip.Addr) bool { return len(c.Allowed) > 0 && c.Allowed.Admits(a) }

// A QoSPolicy is a request on behalf of the listeners to some groups.
type QoSPolicy struct {
	qos.Request

	Groups netip.Prefix
}

func (p QoSPolicy) groups() netip.Prefix { return p.Groups }

// LinkQoS is what an interface has to offer.
type LinkQoS struct {
	Reservable qos.Rate // zero for no limit
	Latency    time.Duration
	MaxDepth   uint16 // of one stream's queue; zero if the interface has no queues
}

// Audience says who is told of a fault.
type Audience uint8

// The audiences.
const (
	NotifyBoth Audience = iota
	NotifyLHRs
	NotifyStation
)

// A StaticRP is a configured rendezvous point.
type StaticRP struct {
	Addr   netip.Addr
	Groups []netip.Prefix
	Bidir  bool
	// Anycast holds the own address of each router that shares Addr (RFC 4610).
	Anycast []netip.Addr
}

// CandidateBSR offers the router as the BSR, if Addr is one of its own.
type CandidateBSR struct {
	Addr                  netip.Addr
	Priority, HashMaskLen uint8
	Interval              time.Duration
}

// CandidateRP offers the router as an RP, if Addr is one of its own.
type CandidateRP struct {
	Addr     netip.Addr
	Priority uint8
	Groups   []netip.Prefix
	Bidir    bool
	Interval time.Duration
}

// An SPTPolicy says when listeners move a source to its own tree. With none,
// they do at its first packet.
type SPTPolicy struct {
	Groups    netip.Prefix
	Never     bool
	Threshold uint64 // bits per second
}

func (p SPTPolicy) groups() netip.Prefix { return p.Groups }

// A LivePolicy keeps a second path joined. Without an interface in Spare, that is the
// next of the equal-cost hops.
type LivePolicy struct {
	Groups netip.Prefix
	Spare  engine.Hop
}

func (p LivePolicy) groups() netip.Prefix { return p.Groups }

// DefaultConfig returns the settings of a new engine.
func DefaultConfig(f inet.Family) Config {
	return Config{
		MaxRoutes:       500_000,
		SSM:             inet.SSMRanges(f),
		EmbeddedRP:      f == inet.IPv6,
		StateRefresh:    time.Minute,
		MakeBeforeBreak: true,
		MergeWindow:     200 * time.Millisecond,
		SwitchTimeout:   5 * time.Second,
		MergeCapacity:   1_000_000,
		DROption:        37,
		ExtensionOption: 65101,
		LHR:             LHRConfig{Attribute: 61, Max: 1_000_000, MaxPerNeighbor: 500_000},
		QoS:             QoSConfig{Attribute: 62, FailureType: wire.DefaultFailureType, MaxPriority: 47},
	}
}

// A policy is a setting for a range of groups.
type policy interface {
	comparable
	groups() netip.Prefix
}

// longestMatch returns the policy for a group, or the zero value.
func longestMatch[P policy](policies []P, group netip.Addr) (best P) {
	for _, p := range policies {
		if p.groups().Contains(group) && p.groups().Bits() > best.groups().Bits() {
			best = p
		}
	}
	return best
}

// InterfaceConfig holds the settings of one interface.
type InterfaceConfig struct {
	// Passive serves sources and listeners on the link but speaks no PIM there.
	Passive   bool
	BSRBorder bool
	// Dense floods the groups that have no RP, outside the SSM range.
	Dense bool

	DRPriority        uint32
	HelloInterval     time.Duration
	HoldTime          time.Duration // zero selects 3.5 Hello intervals
	JoinPruneInterval time.Duration
	Propagation       time.Duration
	Override          time.Duration

	StickyDR bool
	WaitTime time.Duration
	// Election calls a fresh election of the sticky DR whenever it changes.
	Election uint32
	// Unfit has a sticky DR give way to any router with a better priority.
	Unfit bool

	// Standby joins the streams that another router forwards on the link, and forwards
	// one when it has been missing there for Silence.
	Standby bool
	Silence time.Duration

	// AdvertiseIPv6 lists IPv6 addresses in IPv4 Hellos too, for neighbours
	// whose IPv4 routes have IPv6 next hops.
	AdvertiseIPv6 bool

	// OffSubnet holds the routers that may be neighbours although they are outside the link's subnets.
	OffSubnet []netip.Prefix
	// ConnectedSources are on the link, whatever the unicast routes say.
	ConnectedSources []netip.Prefix
	// SendReports has the channels of ReportedGroups asked for by IGMP or MLD: see [RouteState.Reported].
	// The sources behind a next hop that is no PIM neighbour then count as connected too.
	SendReports    bool
	ReportedGroups inet.AllowList

	// Who may be a neighbour, and what they may join. MaxGroups may be zero, for no limit.
	Neighbors, JoinGroups, JoinSources inet.AllowList
	MaxGroups                          int
	// Sources is what a listener may get when it asks for any source.
	Sources inet.AllowList
}

// DefaultInterfaceConfig returns the settings that the RFC suggests.
func DefaultInterfaceConfig() InterfaceConfig {
	return InterfaceConfig{
		DRPriority:        1,
		HelloInterval:     30 * time.Second,
		JoinPruneInterval: 60 * time.Second,
		Propagation:       neighbor.DefaultPropagation,
		Override:          neighbor.DefaultOverride,
		WaitTime:          105 * time.Second,
		Silence:           20 * time.Millisecond,
	}
}

func (c InterfaceConfig) helloHoldTime() time.Duration {
	return cmp.Or(c.HoldTime, c.HelloInterval*7/2)
}

func (c InterfaceConfig) joinHoldTime() time.Duration { return c.JoinPruneInterval * 7 / 2 }
