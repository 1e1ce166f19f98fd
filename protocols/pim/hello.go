package pim

import (
	"cmp"
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Hellos and neighbours: RFC 7761 §4.3.

type neighbor struct {
	iface    *iface
	addr     netip.Addr
	hello    wire.Hello // the latest
	since    engine.Instant
	liveness timer.Timer
	gone     bool

	sticky  bool       // it sends the sticky DR's option
	names   netip.Addr // as the DR there
	deposed bool       // it was the DR until it restarted

	extensions  wire.Extensions
	adjacencies slots.Set[*adjacency]
	stored      int // those, and their LHRs
}

func (i *iface) startHellos() {
	i.generationID = i.rand.Uint32()
	i.sendHello()
}

func (i *iface) sendHello() {
	if i.speaks() {
		i.helloOwed = false
		i.sendFrom(i.link.Addr, i.hello())
		i.clock.Start(&i.helloTimer, i.settings.HelloInterval, i.sendHello)
	}
}

func (i *iface) sendGoodbye(from netip.Addr) {
	if i.speaks() {
		i.sendFrom(from, wire.Hello{DRPriority: new(i.settings.DRPriority), GenerationID: new(i.generationID)})
	}
}

func (i *iface) hello() wire.Hello {
	h := wire.Hello{
		HoldTime:       i.settings.helloHoldTime(),
		PruneDelay:     &wire.PruneDelay{Propagation: i.settings.Propagation, Override: i.settings.Override},
		DRPriority:     new(i.settings.DRPriority),
		GenerationID:   new(i.generationID),
		JoinAttributes: true,
		Bidir:          true,
	}
	if i.mayFlood() {
		h.StateRefresh = new(i.config.StateRefresh)
	}
	if id := i.config.RouterID; id.IsValid() {
		h.InterfaceID = &wire.InterfaceID{RouterID: id, Local: max(1, crc32.ChecksumIEEE([]byte(i.link.Name)))}
	}
	if i.settings.StickyDR {
		h.Others = []wire.Option{wire.DROption(i.config.DROption, cmp.Or(i.dr, i.family.Zero()))}
	}
	if x := i.config.extensions(); x != (wire.Extensions{}) {
		h.Others = append(h.Others, x.Option(i.config.ExtensionOption))
	}
	for _, p := range i.link.Prefixes {
		a := p.Addr()
		listed := inet.FamilyOf(a) == i.family || a.Is6() && i.settings.AdvertiseIPv6
		if listed && a != i.link.Addr && len(h.Addresses) < maxAddresses {
			h.Addresses = append(h.Addresses, a)
		}
	}
	return h
}

func (i *iface) receiveHello(from netip.Addr, h wire.Hello) {
	n := i.neighbors[from]
	switch {
	case h.HoldTime == 0:
		if n != nil {
			i.lose(n)
		}
		return
	case !i.settings.Neighbors.Admits(from):
		i.drop(from, inet.DropFiltered)
		return
	case n == nil && len(i.neighbors) >= maxNeighbors:
		i.drop(from, inet.DropLimit)
		return
	}
	h.Addresses = slices.Clone(h.Addresses[:min(len(h.Addresses), maxAddresses)])
	isNew := n == nil
	if isNew {
		n = &neighbor{iface: i, addr: from}
		i.neighbors[from] = n
	}
	old := n.hello
	restarted := !isNew && !same(old.GenerationID, h.GenerationID)
	extensions := h.Extensions(i.config.ExtensionOption)
	reoffered := extensions != n.extensions || h.JoinAttributes != old.JoinAttributes
	n.hello, n.extensions = h, extensions
	n.hello.Others = i.ownOptions(h)
	renamed := i.noteDR(n, h, restarted)
	i.hold(&n.liveness, h.HoldTime, func() { i.lose(n) })

	if isNew || restarted {
		n.since, i.helloOwed = i.clock.Now(), true
		i.clock.Lower(&i.helloTimer, i.random(triggeredHelloDelay))
		defer i.prime()
		defer i.introduceForwarders()
		i.reflood()
		if restarted {
			i.forgetAsserts(n)
			i.rejoin(n, i.overrideDelay())
		}
	}
	if isNew || renamed || !same(old.DRPriority, h.DRPriority) || !slices.Equal(old.Addresses, h.Addresses) {
		i.claimAddresses(n)
		i.neighborsChanged()
	} else if reoffered || restarted {
		i.reviewExtensions()
	}
	if reoffered && !isNew { // it has kept nothing of our Joins so far
		i.rejoin(n, 0)
	}
}

// ownOptions returns those that we read, in a form that does not keep the packet alive.
func (i *iface) ownOptions(h wire.Hello) (options []wire.Option) {
	if dr, sticky := h.DR(i.config.DROption); sticky {
		options = append(options, wire.DROption(i.config.DROption, cmp.Or(dr, i.family.Zero())))
	}
	if x := h.Extensions(i.config.ExtensionOption); x != (wire.Extensions{}) {
		options = append(options, x.Option(i.config.ExtensionOption))
	}
	return options
}

func same[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }

// claimAddresses gives a secondary address to whoever listed it last (§4.3.4).
func (i *iface) claimAddresses(owner *neighbor) {
	for _, n := range i.neighbors {
		if n != owner {
			n.hello.Addresses = slices.DeleteFunc(n.hello.Addresses, func(a netip.Addr) bool {
				return slices.Contains(owner.hello.Addresses, a)
			})
		}
	}
}

func (i *iface) lose(n *neighbor) {
	i.forget(n)
	i.neighborsChanged()
}

func (i *iface) forget(n *neighbor) {
	i.clock.Stop(&n.liveness)
	n.gone = true
	delete(i.neighbors, n.addr)
	i.forgetAsserts(n)
	for a := range n.adjacencies.All() {
		a.end()
	}
	if len(i.neighbors) == 0 { // nobody is left to want the streams
		for b := range i.branches.All() {
			b.endJoin()
		}
	}
}

func (i *iface) neighborsChanged() {
	wasDR := i.isDR()
	i.electDR()
	if i.isDR() != wasDR {
		for b := range i.branches.All() {
			b.route.unsettle()
		}
		for r := range i.routesThrough() { // for their Registers
			if r.hop.direct {
				r.unsettle()
			}
		}
	}
	for f := range i.floods.All() {
		f.route.unsettle()
	}
	i.resolveOrigins()
	i.reviewExtensions()
	i.touch()
}

func (i *iface) everyNeighbor(says func(*neighbor) bool) bool {
	for _, n := range i.neighbors {
		if !says(n) {
			return false
		}
	}
	return true
}

// neighborAt is NBR(I, addr) of §4.1.5. It returns nil if there is none.
func (i *iface) neighborAt(addr netip.Addr) *neighbor {
	if n := i.neighbors[addr]; n != nil {
		return n
	}
	for _, n := range i.neighbors {
		if slices.Contains(n.hello.Addresses, addr) {
			return n
		}
	}
	return nil
}

// soleNeighbor returns nil unless there is exactly one.
func (i *iface) soleNeighbor() *neighbor {
	if len(i.neighbors) == 1 {
		for _, n := range i.neighbors {
			return n
		}
	}
	return nil
}

// pruneDelay returns the link's effective values (§4.3.3). Join suppression is
// always on, because our own Hellos do not offer to do without it.
func (i *iface) pruneDelay() (propagation, override time.Duration) {
	if !i.everyNeighbor(func(n *neighbor) bool { return n.hello.PruneDelay != nil }) {
		return defaultPropagation, defaultOverride
	}
	propagation, override = i.settings.Propagation, i.settings.Override
	for _, n := range i.neighbors {
		propagation, override = max(propagation, n.hello.PruneDelay.Propagation), max(override, n.hello.PruneDelay.Override)
	}
	return propagation, override
}

// overrideDelay is t_override. With one neighbour, no other router can speak first.
func (i *iface) overrideDelay() time.Duration {
	if len(i.neighbors) <= 1 {
		return 0
	}
	_, override := i.pruneDelay()
	return i.random(override)
}
