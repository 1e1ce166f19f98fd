package neighbor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The LAN Prune Delay that applies unless every router announces one (§4.11).
const (
	DefaultPropagation = 500 * time.Millisecond
	DefaultOverride    = 2500 * time.Millisecond
)

// The RFC allows 5 s, during which a new neighbour could not join us.
const triggeredHelloDelay = 200 * time.Millisecond

// maxNeighbors bounds what the network can make a link store.
const maxNeighbors = 1024

// A Neighbor is a router that has sent a Hello. Only its [Link] writes to it, but for
// Since after a restart.
type Neighbor struct {
	Addr       netip.Addr
	Hello      wire.Hello     // the latest
	Since      engine.Instant // its first Hello with this generation ID
	Extensions wire.Extensions
	Sticky     bool // it sends the sticky DR's option
	Status     wire.Status
	HasStatus  bool // it sends that option

	liveness timer.Timer
	namedDR  netip.Addr // in that option
	deposed  bool       // it was the DR until it restarted
}

// Expires returns when the Neighbor Liveness Timer runs out.
func (n *Neighbor) Expires() engine.Instant { return n.liveness.At() }

// ReceiveHello handles a Hello. Its error is an [inet.Drop].
func (l *Link) ReceiveHello(from netip.Addr, h wire.Hello) error {
	n := l.neighbors[from]
	switch {
	case h.HoldTime == 0:
		if n != nil {
			l.lose(n)
		}
	case !l.config.Allowed.Admits(from):
		return inet.DropFiltered
	case l.oneWay[from]:
		return inet.DropNotNeighbor
	case n != nil:
		l.refresh(n, h)
	case len(l.neighbors) >= maxNeighbors:
		return inet.DropLimit
	default:
		l.add(from, h)
	}
	return nil
}

func (l *Link) add(addr netip.Addr, h wire.Hello) {
	n := &Neighbor{Addr: addr}
	l.neighbors[addr] = n
	l.store(n, h, false)
	l.greet(n)
	l.answer(h)
	l.claimAddresses(n)
	l.elect()
	l.owner.NeighborUp(n)
	l.loseFormerSelves(n)
}

func (l *Link) refresh(n *Neighbor, h wire.Hello) {
	old := n.Hello
	oldExtensions := n.Extensions
	oldStatus := n.Status
	restarted := !sameOption(old.GenerationID, h.GenerationID)
	namesOtherDR := l.store(n, h, restarted)
	if restarted {
		l.greet(n)
	}
	forgotUs := l.answer(h)
	if !slices.Equal(old.Addresses, n.Hello.Addresses) {
		l.releaseAddresses(old.Addresses)
		l.claimAddresses(n)
		l.owner.AddressesChanged()
	}
	if namesOtherDR || !sameOption(old.DRPriority, h.DRPriority) {
		l.elect()
	}
	if restarted || forgotUs {
		l.owner.NeighborRestarted(n)
	}
	if n.Extensions != oldExtensions || h.JoinAttributes != old.JoinAttributes {
		l.owner.OptionsChanged(n)
	}
	if !n.Status.Equal(oldStatus) {
		l.owner.StatusChanged(n, oldStatus)
	}
}

func sameOption(a, b *uint32) bool { return a == b || a != nil && b != nil && *a == *b }

// store keeps a Hello in a form that does not keep its packet alive. It reports whether
// the sticky DR's option has changed.
func (l *Link) store(n *Neighbor, h wire.Hello, restarted bool) bool {
	namedDR, sticky := h.DR(l.config.DROption)
	n.Extensions = h.Extensions(l.config.ExtensionOption)
	n.Hello = h
	n.Hello.Addresses = slices.Clone(h.Addresses[:min(len(h.Addresses), maxAddresses)])
	n.Hello.Others = l.ownOptions(sticky, namedDR, n.Extensions)
	n.Status, n.HasStatus = h.Status()
	n.Status.Stranger = netip.Addr{} // it holds for one Hello only
	if n.HasStatus {
		n.Hello.Others = append(n.Hello.Others, n.Status.Option())
	}

	changed := l.noteDROption(n, namedDR, sticky, restarted)
	l.clock.Hold(&n.liveness, h.HoldTime, func() { l.lose(n) })
	return changed
}

// greet schedules a triggered Hello, for a neighbour that does not know us.
func (l *Link) greet(n *Neighbor) {
	n.Since = l.clock.Now()
	l.helloOwed = true
	l.clock.Lower(&l.helloTimer, l.clock.Random(triggeredHelloDelay))
}

func (l *Link) lose(n *Neighbor) {
	l.forget(n)
	l.elect()
}

func (l *Link) forget(n *Neighbor) {
	l.clock.Stop(&n.liveness)
	delete(l.neighbors, n.Addr)
	l.releaseAddresses(n.Hello.Addresses)
	l.owner.NeighborDown(n)
}

// Every reports whether something holds of all neighbours.
func (l *Link) Every(holds func(*Neighbor) bool) bool {
	for _, n := range l.neighbors {
		if !holds(n) {
			return false
		}
	}
	return true
}

// pruneDelay returns the link's effective values (§4.3.3). Join suppression is always
// on, because our own Hellos do not offer to do without it.
func (l *Link) pruneDelay() (propagation, override time.Duration) {
	propagation = l.config.Propagation
	override = l.config.Override
	for _, n := range l.neighbors {
		if n.Hello.PruneDelay == nil {
			return DefaultPropagation, DefaultOverride
		}
		propagation = max(propagation, n.Hello.PruneDelay.Propagation)
		override = max(override, n.Hello.PruneDelay.Override)
	}
	return propagation, override
}

// PrunePendingTime is J/P_Override_Interval(I). It is zero with one neighbour, since
// nobody could override that one's Prune.
func (l *Link) PrunePendingTime() time.Duration {
	if len(l.neighbors) <= 1 {
		return 0
	}
	propagation, override := l.pruneDelay()
	return propagation + override
}

// OverrideDelay draws t_override. It is zero with one neighbour, since no other router
// could speak first.
func (l *Link) OverrideDelay() time.Duration {
	if len(l.neighbors) <= 1 {
		return 0
	}
	_, override := l.pruneDelay()
	return l.clock.Random(override)
}
