// Package neighbor is PIM's Hello protocol on one link (RFC 7761 §4.3).
//
// A [Link] sends Hellos (link.go), keeps the table of neighbours (neighbor.go, addresses.go) and elects
// the designated router (dr.go). It can follow BFD too (liveness.go). It knows nothing of
// routes, and tells its [Owner] of whatever they may depend on.
package neighbor

import (
	"cmp"
	"hash/crc32"
	"net/netip"
	"reflect"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Config is what a link's Hellos say, and whose it accepts.
type Config struct {
	Passive bool // no Hello is sent, and the router is the link's DR
	Allowed inet.AllowList

	HelloInterval, HoldTime time.Duration
	Propagation, Override   time.Duration
	RouterID                netip.Addr     // optional
	StateRefresh            *time.Duration // nil unless the link may flood
	AdvertiseIPv6           bool

	DRPriority uint32
	StickyDR   bool
	DROption   uint16
	WaitTime   time.Duration
	Election   uint32 // any change calls a fresh election
	Unfit      bool   // as a sticky DR, it gives way to a better router

	Extensions      wire.Extensions
	ExtensionOption uint16
}

// An Owner sends a link's Hellos, and hears of its changes.
type Owner interface {
	SendHello(from netip.Addr, h wire.Hello)

	NeighborUp(*Neighbor)
	// Status returns what the next Hello says in that option.
	Status() wire.Status

	// NeighborRestarted tells of a new generation ID, or that the neighbour had forgotten us.
	NeighborRestarted(*Neighbor)
	NeighborDown(*Neighbor)
	// AddressesChanged tells that some neighbour has other secondary addresses.
	AddressesChanged()
	// OptionsChanged tells that a neighbour reads other join attributes than before.
	OptionsChanged(*Neighbor)
	// StatusChanged tells that a neighbour's Status option was another.
	StatusChanged(n *Neighbor, previous wire.Status)
	// ElectionHeld follows each election of the DR, whatever its result.
	ElectionHeld()
}

// A Link is the Hello protocol on one interface. It is down until its first [Link.Update].
type Link struct {
	family inet.Family
	clock  *timing.Clock
	owner  Owner

	link   engine.Link
	config Config

	generationID uint32
	helloTimer   timer.Timer
	helloOwed    bool // some neighbour may not know us yet
	neighbors    map[netip.Addr]*Neighbor
	secondaries  map[netip.Addr]*Neighbor
	unlisted     int                 // see [Link.Unlisted]
	oneWay       map[netip.Addr]bool // routers that do not hear us
	stranger     netip.Addr          // for the next Hello
	promptedAt   engine.Instant
	election     election
	lastElection lastElection
}

// NewLink returns a link with no neighbours.
func NewLink(f inet.Family, clock *timing.Clock, owner Owner) *Link {
	return &Link{
		family: f, clock: clock, owner: owner,
		neighbors: map[netip.Addr]*Neighbor{}, secondaries: map[netip.Addr]*Neighbor{}, oneWay: map[netip.Addr]bool{},
	}
}

// Speaks reports whether PIM messages are sent and read on the link.
func (l *Link) Speaks() bool { return l.link.Up() && !l.config.Passive }

// GenerationID returns the one in our Hellos.
func (l *Link) GenerationID() uint32 { return l.generationID }

// KeepGenerationID goes on with an earlier daemon's, so that no neighbour sees a restart.
func (l *Link) KeepGenerationID(id uint32) { l.generationID = id }

// Update follows the interface and the settings. It disturbs nothing that is the same.
func (l *Link) Update(link engine.Link, config Config) {
	if reflect.DeepEqual(link, l.link) && reflect.DeepEqual(config, l.config) {
		return
	}
	spoke := l.Speaks()
	oldAddr := l.link.Addr
	electionCalled := spoke && config.StickyDR && config.Election != l.config.Election
	concernsDR := link.Addr != oldAddr || config.Passive != l.config.Passive ||
		config.DRPriority != l.config.DRPriority || config.StickyDR != l.config.StickyDR || config.Unfit != l.config.Unfit
	if link.Up() && config.Passive {
		l.sayGoodbye(oldAddr)
	}
	l.link = link
	l.config = config

	switch {
	case !l.Speaks():
		if spoke {
			l.rememberElection()
		}
		l.stop()
	case !spoke:
		l.startWaiting()
		l.StartHellos()
	case link.Addr != oldAddr:
		l.renumber(oldAddr)
	default:
		l.SendHello()
	}
	if electionCalled {
		l.callElection()
	}
	for _, addr := range addrset.Keys(l.neighbors) {
		if !config.Allowed.Admits(addr) {
			l.lose(l.neighbors[addr])
		}
	}
	if concernsDR || electionCalled {
		l.elect()
	}
}

// renumber follows §4.3.1, but announces the new address first. A neighbour that found
// itself alone for a moment would drop our Joins.
func (l *Link) renumber(old netip.Addr) {
	if l.election.dr == old {
		l.election.dr = l.link.Addr
	}
	l.StartHellos()
	l.sayGoodbye(old)
}

// Close says goodbye and forgets the neighbours. The link then stays down.
func (l *Link) Close() {
	l.sayGoodbye(l.link.Addr)
	l.stop()
	l.link.Addr = netip.Addr{}
}

func (l *Link) stop() {
	l.clock.Stop(&l.helloTimer)
	l.resetElection()
	clear(l.oneWay)
	for _, addr := range addrset.Keys(l.neighbors) {
		l.forget(l.neighbors[addr])
	}
}

// StartHellos sends a Hello with a new generation ID, on which the neighbours repeat their messages.
func (l *Link) StartHellos() {
	l.generationID = l.clock.Rand.Uint32()
	l.SendHello()
}

// SendHello sends one now, and starts the Hello period anew.
func (l *Link) SendHello() {
	if l.Speaks() {
		l.helloOwed = false
		l.owner.SendHello(l.link.Addr, l.hello())
		l.stranger = netip.Addr{}
		l.clock.Start(&l.helloTimer, l.config.HelloInterval, l.SendHello)
	}
}

// Introduce comes before any other message, which a neighbour would ignore if it had not
// heard our Hello (§4.3.1).
func (l *Link) Introduce() {
	if l.helloOwed {
		l.SendHello()
	}
}

// sayGoodbye sends a Hello with a hold time of zero.
func (l *Link) sayGoodbye(from netip.Addr) {
	if l.Speaks() {
		l.owner.SendHello(from, wire.Hello{DRPriority: new(l.config.DRPriority), GenerationID: new(l.generationID)})
	}
}

func (l *Link) hello() wire.Hello {
	c := &l.config
	h := wire.Hello{
		HoldTime:       c.HoldTime,
		PruneDelay:     &wire.PruneDelay{Propagation: c.Propagation, Override: c.Override},
		DRPriority:     new(c.DRPriority),
		GenerationID:   new(l.generationID),
		StateRefresh:   c.StateRefresh,
		JoinAttributes: true,
		Bidir:          true,
		Others:         l.ownOptions(c.StickyDR, l.election.dr, c.Extensions),
	}
	status := l.owner.Status()
	status.Stranger = l.stranger
	h.Others = append(h.Others, status.Option())
	if c.RouterID.IsValid() {
		h.InterfaceID = &wire.InterfaceID{RouterID: c.RouterID, Local: max(1, crc32.ChecksumIEEE([]byte(l.link.Name)))}
	}
	l.listAddresses(&h)
	return h
}

// ownOptions encodes the Hello options of Coppice's extensions.
func (l *Link) ownOptions(sticky bool, dr netip.Addr, extensions wire.Extensions) (options []wire.Option) {
	if sticky {
		options = append(options, wire.DROption(l.config.DROption, cmp.Or(dr, l.family.Zero())))
	}
	if extensions != (wire.Extensions{}) {
		options = append(options, extensions.Option(l.config.ExtensionOption))
	}
	return options
}
