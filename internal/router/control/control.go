// Package control joins the engines of one address family into a router's
// control plane. Like them it is pure, so the simulator runs the very code that
// the daemon does.
package control

import (
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/router/announce"
	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/autorp"
	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/mrd"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A Plane is the control plane. See package engine for how to drive it.
type Plane struct {
	family     inet.Family
	kernel     sharedKernel
	mrib       *mrib.RIB
	membership *membership.Engine
	host       *host.Engine
	proxy      *proxy.Engine
	pim        *pim.Engine
	mrd        *mrd.Engine
	msdp       msdpPart
	autoRP     autoRPPart
	config     Config
	links      linkTable
	machine    Machine
	reminders  map[string]*timer.Timer // see return.go
	clock      timer.Clock             // for those
	announced  map[string]*timer.Limit // see announce.go
	memo       *pim.Memo               // until the first Flush

	streams         streamTable
	feeds           feedTable
	borrower        borrower
	lender          lender
	boundaries      boundaryTable
	tracker         tracker
	neighborhood    neighborhood
	membershipWaits bool // it may have output for the next Flush

	proxyOutput  proxy.Output // waits for the next Flush
	leavingHosts []string     // interfaces that lose the host's role once the proxy is not busy
	transfer     *transfer    // nil unless groups are passing between PIM and the proxy
	deferred     *Config      // waits for the transfer to end
}

// New returns a control plane with nothing configured.
func New(f inet.Family, kernel engine.Kernel, random *rand.Rand) *Plane {
	shared := sharedKernel{kernel, map[netip.Addr]trackedPath{}}
	rib := mrib.New(f, shared)
	routing := routingKernel{shared, rib}
	router := pim.New(f, routing, random)
	return &Plane{
		family: f, kernel: shared, links: newLinkTable(f), reminders: map[string]*timer.Timer{}, announced: map[string]*timer.Limit{},
		tracker: newTracker(shared), neighborhood: newNeighborhood(), boundaries: newBoundaryTable(),
		membership: membership.New(f), host: host.New(f, random), proxy: proxy.New(f, routing), pim: router,
		mrib: rib, feeds: newFeedTable(), borrower: newBorrower(), lender: newLender(),
		mrd: mrd.New(random), msdp: msdpPart{msdp.New(routing), router}, autoRP: autoRPPart{autorp.New(routing)},
	}
}

// Configure moves to new settings, and disturbs nothing that is the same. The
// zero Config withdraws from every protocol.
func (p *Plane) Configure(now engine.Instant, config Config) {
	old := p.config
	config = config.withBoundaries()
	proxying := config.proxy()
	config.PIM.Proxied = proxying.Groups(p.family)
	// Some groups may pass between PIM and the proxy, but only one set of them at a time.
	ownersChange := !slices.Equal(config.PIM.Proxied, old.PIM.Proxied)
	if ownersChange && p.transfer != nil {
		p.deferred = new(config)
		return
	}
	if ownersChange && (old.Routing || len(old.Upstreams) > 0) {
		p.transfer = newTransfer(config.PIM.Proxied)
	}
	p.config = config
	p.deferred = nil
	p.streams.configure(config.PIM.Redundant)
	p.borrower.configure(config.PIM.Translations)
	p.boundaries.configure(config.Boundaries)
	p.feeds.configure(old.FeedChannels, config.FeedChannels)
	if !slices.Equal(config.RPFRoutes, old.RPFRoutes) {
		p.mrib.SetRoutes(config.RPFRoutes)
	}
	p.tracker.configure(config.Tracking)
	p.tracker.review(p.machine)
	p.membership.SetSSM(now, config.SSM)
	p.proxy.SetConfig(now, proxying)
	autoRPStopped := p.autoRP.configure(now, old, config, p.pim)
	p.msdp.configure(now, &p.config)
	if config.Routing {
		p.pim.SetConfig(now, config.PIM)
	} else {
		// Candidacies are withdrawn while there are still interfaces to say so on.
		last := old.PIM
		last.CandidateBSR = pim.CandidateBSR{}
		last.CandidateRP = pim.CandidateRP{}
		last.Proxied = config.PIM.Proxied
		p.pim.SetConfig(now, last)
		defer p.pim.Reset(now, config.PIM.Proxied)
	}
	p.applyTranslator(now, old)
	for _, name := range config.Interfaces() {
		p.apply(now, name)
		if ownersChange || autoRPStopped {
			p.membership.Republish(now, name)
		}
	}
	var unrouted []string
	for _, name := range old.Interfaces() {
		if _, listened := config.Membership[name]; !listened {
			p.membership.RemoveInterface(now, name)
		}
		if _, hosted := config.Hosts[name]; !hosted {
			p.leavingHosts = append(p.leavingHosts, name)
		}
		if _, routed := config.routed(name); !routed {
			unrouted = append(unrouted, name)
		}
		if !config.advertises(name) {
			p.mrd.RemoveInterface(now, name)
		}
	}
	p.pim.RemoveInterfaces(now, unrouted...)
	p.forgetUnusedLinks(old)
}

// SetLink tells of a new or changed interface.
func (p *Plane) SetLink(now engine.Instant, link engine.Link) {
	wasUp := p.links.get(link.Name).Up()
	p.links.set(now, link)
	p.apply(now, link.Name)
	p.followReturn(now, link, wasUp)
}

// RemoveLink tells that an interface is gone. Its settings wait for its return.
func (p *Plane) RemoveLink(now engine.Instant, name string) {
	p.links.remove(name)
	delete(p.announced, name)
	p.apply(now, name)
}

// Link returns an interface as it was last set.
func (p *Plane) Link(name string) engine.Link { return p.links.get(name) }

func (p *Plane) apply(now engine.Instant, name string) {
	p.autoRP.apply(now, &p.config, p.links.forRouting(name))
	if p.config.advertises(name) {
		p.mrd.SetInterface(now, p.asRouter(p.links.forRouting(name)), p.config.RouterDiscovery)
	}
	if settings, listened := p.config.Membership[name]; listened {
		p.membership.SetInterface(now, p.asRouter(p.links.forListeners(name)), settings)
		p.membership.SetReluctant(now, name, p.neighborhood.drained[name])
	}
	if settings, hosted := p.config.Hosts[name]; hosted {
		p.host.SetInterface(now, p.links.asHost(p.links.forRouting(name)), settings)
	}
	if settings, routed := p.config.routed(name); routed {
		p.neighborhood.stale[name] = true
		p.tracker.lower(name, &settings)
		needsInterests := p.pim.SetInterface(now, p.asRouter(p.links.forRouting(name)), settings)
		if needsInterests {
			p.membership.Republish(now, name)
		}
	}
}

// ShareBudget lets both families reserve out of the same bandwidth. Call it before any other method.
func (p *Plane) ShareBudget(budget qos.Budget) { p.pim.ShareBudget(budget) }

// ShareRoom has all engines take room in the same merge. Call it before any other method.
func (p *Plane) ShareRoom(room *forwarding.Room) {
	p.pim.ShareRoom(room)
	p.proxy.ShareRoom(room)
}

// Receive handles a control packet.
func (p *Plane) Receive(now engine.Instant, name string, d inet.Datagram) {
	switch {
	case d.Protocol == inet.PIM:
		p.pim.Receive(now, name, d)
	case announce.IsQuery(d):
		p.announce(now, name)
	case autorpwire.Carries(d):
		p.autoRP.Receive(now, name, d)
	case mrd.Carries(d):
		p.mrd.Receive(now, name, d)
	default:
		p.membership.Receive(now, name, d)
		p.host.Receive(now, name, d)
	}
}

// Query asks an interface's listeners to report at once, if we are its querier.
func (p *Plane) Query(now engine.Instant, name string) { p.membership.Query(now, name) }

// HoldBack handles a report of the kernel's that the dataplane kept off the link.
func (p *Plane) HoldBack(now engine.Instant, name string, d inet.Datagram) {
	p.host.HoldBack(now, name, d)
}

// Listen replaces a local program's records for a group. It reports whether the
// interface has the host's role, without which they wait.
func (p *Plane) Listen(now engine.Instant, socket host.Socket, name string, group netip.Addr, records engine.Records) bool {
	p.host.Listen(now, socket, name, group, records)
	_, hosted := p.config.Hosts[name]
	return hosted
}

// SetAddresses tells of all this machine's addresses of the family.
func (p *Plane) SetAddresses(now engine.Instant, own map[netip.Addr]bool) {
	p.pim.SetAddresses(now, own)
	p.autoRP.SetAddresses(now, own)
}

// ReceiveUnicast handles a PIM packet that was sent to one of those.
func (p *Plane) ReceiveUnicast(now engine.Instant, d inet.Datagram) {
	if p.config.Routing {
		p.pim.ReceiveUnicast(now, d)
	}
}

// Encapsulate sends a data packet to its RP, if its source is being registered.
func (p *Plane) Encapsulate(now engine.Instant, name string, packet []byte) {
	p.pim.Encapsulate(now, name, packet)
}

// Data tells of a data packet that the dataplane reported.
func (p *Plane) Data(now engine.Instant, name string, c inet.Channel) {
	if p.isStray(name, c) {
		return
	}
	p.pim.Data(now, name, c)
	p.proxy.Data(now, name, c)
}

// Loop tells that the dataplane has dropped a packet that came round again.
func (p *Plane) Loop(now engine.Instant, c inet.Channel) { p.pim.Loop(now, c) }

// Standby tells that the dataplane has begun or ceased to stand in for another router.
func (p *Plane) Standby(now engine.Instant, name string, c inet.Channel, event forwarding.StandbyEvent) {
	p.pim.Standby(now, name, c, event)
}

// SetPath tells of a new unicast route to a tracked address.
func (p *Plane) SetPath(now engine.Instant, addr netip.Addr, path engine.Path) {
	p.kernel.setPath(addr, path)
	p.mrib.FollowUnicast(addr)
	p.followReversePath(now, addr)
	if p.tracker.probes[addr] {
		p.reviewTracks(now)
	}
}

// Busy reports whether some large work is under way. Each turn of [Plane.Advance] and
// [Plane.Flush] does a slice of it.
func (p *Plane) Busy() bool {
	return p.membership.Busy() || p.host.Busy() || p.proxy.Busy() || p.pim.Busy() || p.msdp.Busy() || p.mrib.Busy() || p.feeds.busy() || p.translating() || p.deferred != nil
}

// Deadline returns when [Plane.Advance] next has work to do. While the plane is busy, that is now or earlier.
func (p *Plane) Deadline() engine.Instant {
	if p.deferred != nil || p.membershipWaits || p.mrib.Busy() || p.feeds.busy() || p.translating() {
		return 0
	}
	return min(p.membership.Deadline(), p.host.Deadline(), p.proxy.Deadline(), p.pim.Deadline(), p.msdp.Deadline(),
		p.mrd.Deadline(), p.autoRP.Deadline(), p.clock.Deadline(), p.links.deadline())
}

// Advance runs the timers that are due.
func (p *Plane) Advance(now engine.Instant) {
	if p.deferred != nil && p.transfer == nil {
		p.Configure(now, *p.deferred)
	}
	for _, name := range p.links.expire(now) {
		p.apply(now, name)
	}
	p.mrib.Refresh(func(addr netip.Addr) { p.followReversePath(now, addr) })
	p.clock.Advance(now)
	p.membership.Advance(now)
	p.host.Advance(now)
	p.proxy.Advance(now)
	p.pim.Advance(now)
	p.msdp.Advance(now)
	p.mrd.Advance(now)
	p.autoRP.Advance(now)
}
