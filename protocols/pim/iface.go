package pim

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/bsr"
	"github.com/coppice-net/coppice/protocols/pim/internal/hearing"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// An iface is the protocol on one interface.
type iface struct {
	tib *tib
	bsr *bsr.Router

	link     engine.Link
	settings InterfaceConfig
	serial   int  // tells it from an earlier one of the same name
	removed  bool // from the settings, though its routes may not all know yet

	hello *neighbor.Link
	peers map[netip.Addr]*peer
	// These follow the neighbours.
	isDR, allReadAttributes, allSendLHRs, neighborCovers bool
	// When these last happened. See catchup.go.
	stoppedAt, desertedAt, refloodAt, resignedAt, coveredAt epoch

	linkPrefixes      []netip.Prefix // for the Status option
	feed              feed
	sentStatus        wire.Status
	hearing           hearing.Machine
	desertedByFailure bool // BFD has ended the last neighbour
	covering          int  // the routes that forward here in another router's place
	takeovers         uint64
	wonAsserts        int
	ignored           bool // a filter or the boundary has refused something that the neighbours would repeat

	downstream   slots.Set[*downstream]
	joinedGroups int
	flows        int                         // that first came by this interface
	hints        map[netip.Addr]engine.Hints // by group
	needs        map[netip.Addr]qos.Request  // by group

	outbox   outbox.Outbox
	counters Counters
	change   ifaceChange
}

func newInterface(name string, t *tib, bootstrap *bsr.Router) *iface {
	i := &iface{
		tib:    t,
		bsr:    bootstrap,
		link:   engine.Link{Name: name},
		peers:  map[netip.Addr]*peer{},
		hints:  map[netip.Addr]engine.Hints{},
		needs:  map[netip.Addr]qos.Request{},
		outbox: outbox.New(&t.interfaces.buffers),
	}
	i.feed.iface = i
	i.hello = neighbor.NewLink(t.family, t.clock, helloEvents{i})
	return i
}

func (i *iface) compare(other *iface) int {
	return cmp.Or(strings.Compare(i.link.Name, other.link.Name), cmp.Compare(i.serial, other.serial))
}

// update follows the link and the settings. It reviews only the routes that may depend on
// what has changed.
func (i *iface) update(link engine.Link, settings InterfaceConfig) {
	oldLink, old := i.link, i.settings
	if reflect.DeepEqual(link, oldLink) && reflect.DeepEqual(settings, old) {
		return
	}
	spoke := i.hello.Speaks()
	i.link = link
	i.settings = settings
	i.linkPrefixes = linkPrefixes(i.tib.family, link, settings.ConnectedSources)
	neighbors := len(i.peers)
	i.hello.Update(link, i.helloConfig())
	i.followFilters(&old)
	i.ignored = i.ignored || i.hello.Speaks() && len(i.peers) < neighbors
	i.touch()

	sweeps := &i.tib.sweeps
	if spoke && !i.hello.Speaks() {
		i.stoppedAt = sweeps.nextEpoch()
		i.outbox.Clear()
	}
	linkChanged := !reflect.DeepEqual(link, oldLink) || settings.Passive != old.Passive
	filtersChanged := !slices.Equal(settings.JoinGroups, old.JoinGroups) ||
		!slices.Equal(settings.JoinSources, old.JoinSources) || !slices.Equal(settings.Sources, old.Sources)
	denseChanged := settings.Dense != old.Dense
	i.reviewWatch()
	if linkChanged {
		i.followTopology()
		i.tib.interfaces.listSubnets()
	}
	i.feed.update(&old, oldLink.Up())
	if settings.Standby != old.Standby {
		sweeps.downstream(i)
	}
	if linkChanged || filtersChanged || denseChanged {
		sweeps.downstream(i)
		sweeps.floods()
	}
	if denseChanged {
		i.tib.countDenseLink(settings.Dense)
	}
	if denseChanged || link.Addr != oldLink.Addr || settings.JoinPruneInterval != old.JoinPruneInterval {
		i.rejoinAll()
	}
}

// followGlobalConfig follows the settings that all interfaces share.
func (i *iface) followGlobalConfig(old *Config) {
	config := i.tib.config
	i.hello.Update(i.link, i.helloConfig())
	if config.Drained != old.Drained {
		i.followDrain()
	}
	if config.extensions() != old.extensions() {
		i.followOptions()
	}
	if !slices.Equal(config.Dense, old.Dense) {
		i.rejoinAll()
	}
}

// followDrain follows the change of our metrics, for Asserts and for the DF.
func (i *iface) followDrain() {
	i.touch()
	i.tib.rpas.stale = true
	i.tib.sweeps.downstream(i)
	if i.tib.config.Drained {
		i.resign()
	}
}

func (i *iface) helloConfig() neighbor.Config {
	global, s := i.tib.config, &i.settings
	config := neighbor.Config{
		Passive:         s.Passive,
		Allowed:         s.Neighbors,
		HelloInterval:   s.HelloInterval,
		HoldTime:        s.helloHoldTime(),
		Propagation:     s.Propagation,
		Override:        s.Override,
		RouterID:        global.RouterID,
		AdvertiseIPv6:   s.AdvertiseIPv6 || i.link.Unnumbered(), // whose IPv4 routes mostly have IPv6 next hops
		DRPriority:      s.DRPriority,
		StickyDR:        s.StickyDR,
		DROption:        global.DROption,
		WaitTime:        s.WaitTime,
		Election:        s.Election,
		Unfit:           s.Unfit || global.Drained,
		Extensions:      global.extensions(),
		ExtensionOption: global.ExtensionOption,
	}
	if global.Drained {
		config.DRPriority = 0
	}
	if i.mayFlood() {
		config.StateRefresh = new(global.StateRefresh)
	}
	return config
}

func (i *iface) setHints(group netip.Addr, hints engine.Hints) {
	if len(hints) == 0 {
		delete(i.hints, group)
	} else {
		i.hints[group] = hints
	}
}

func (i *iface) setNeeds(group netip.Addr, request qos.Request) {
	if request == (qos.Request{}) {
		delete(i.needs, group)
	} else {
		i.needs[group] = request
	}
	i.tib.markGroup(group)
}

func (i *iface) admitsJoin(c inet.Channel) bool {
	return i.settings.JoinGroups.Admits(c.Group) && (c.IsAnySource() || i.settings.JoinSources.Admits(c.Source)) &&
		!i.boundary().Stops(c, forwarding.Outbound)
}

// globalAddress names the link to routers that are not on it.
func (i *iface) globalAddress() netip.Addr {
	for _, p := range i.link.Prefixes {
		if a := p.Addr(); inet.FamilyOf(a) == i.tib.family && inet.IsRoutableSource(a) {
			return a
		}
	}
	return cmp.Or(i.link.Addr, i.tib.family.Zero())
}

// send sends a message to all routers on the link.
func (i *iface) send(m wire.Message) { i.sendTo(wire.AllRouters(i.tib.family), m) }

func (i *iface) sendTo(to netip.Addr, m wire.Message) {
	if i.hello.Speaks() {
		i.hello.Introduce()
		i.transmit(i.link.Addr, to, m)
	}
}

func (i *iface) transmit(from, to netip.Addr, m wire.Message) {
	out := i.tib.out
	out.Packets = append(out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.EncodeOnLink(from, to, m)})
	i.counters.Sent.count(m.Type())
	i.note(changeBy(m.Type()))
}

// request queues a Join, a Prune or a Graft for the next flush.
func (i *iface) request(to netip.Addr, q outbox.Request) {
	i.outbox.Add(to, q)
	i.note(countersChanged)
}

func (i *iface) drop(from netip.Addr, reason inet.Drop) {
	out := i.tib.out
	out.Complaints = append(out.Complaints, engine.Complaint{Interface: i.link.Name, From: from, Err: reason})
	i.counters.Drops[reason]++
	i.ignored = i.ignored || reason == inet.DropFiltered || reason == inet.DropOffSubnet
	i.touch()
}

// touch notes that the interface has state to publish or requests to send.
func (i *iface) touch() { i.note(stateChanged) }

// An ifaceChange is how much of an interface differs from its published state.
type ifaceChange uint8

const (
	unchanged ifaceChange = iota
	countersChanged
	stateChanged
)

// changeBy returns what a message may change. A Join/Prune concerns only the routes.
func changeBy(kind wire.Type) ifaceChange {
	if kind == wire.TypeJoinPrune {
		return countersChanged
	}
	return stateChanged
}

func (i *iface) note(change ifaceChange) {
	if i.change == unchanged {
		i.tib.interfaces.changed = append(i.tib.interfaces.changed, i)
	}
	i.change = max(i.change, change)
}

func (i *iface) describe() *InterfaceState {
	dr, reason := i.hello.DR()
	s := &InterfaceState{
		Counters:     i.counters,
		Addr:         i.link.Addr,
		DR:           dr,
		DRReason:     DRReason(reason),
		Passive:      i.settings.Passive,
		Forwarders:   i.tib.rpas.forwardersOn(i),
		GenerationID: i.hello.GenerationID(),
		DRPriority:   i.helloConfig().DRPriority,
		Patience:     i.patience(),
		Takeovers:    i.takeovers,
		Deaf:         i.deaf(),
		Unlisted:     i.hello.Unlisted(),
	}
	if i.settings.Dense {
		s.Mode = Dense
	}
	for _, addr := range addrset.Keys(i.peers) {
		p := i.peers[addr]
		hello := p.Hello
		hello.Addresses = slices.Clone(hello.Addresses)
		s.Neighbors = append(s.Neighbors, NeighborState{
			Hello: hello, Addr: addr, Sticky: p.Sticky, Common: p.common(), Since: p.Since, Expires: p.Expires(),
			Standby: p.Status.Standby, Drained: p.Status.Drained,
		})
	}
	return s
}
