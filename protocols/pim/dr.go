package pim

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The designated router: RFC 7761 §4.3.2, and the sticky DR.
//
// With the sticky DR, each Hello names the DR that its sender uses. A router that
// names itself claims the link, and the best claim holds. So a newcomer, which
// claims nothing, displaces nobody, and a stale Hello from a third router cannot
// bring back a DR that has left.

// DRReason says why the DR is who it is.
type DRReason uint8

// The reasons.
const (
	StandardElection DRReason = iota // the sticky DR is off
	PlainNeighbor                    // it is on, but some neighbour lacks it
	WaitingForDR                     // nobody has named a DR yet
	Elected                          // the best of those present, when last there was none
	Adopted                          // it was there first, or another router named it
)

// settleTime is enough for every router on the link to answer a Hello.
const settleTime = 500 * time.Millisecond

type election struct {
	dr     netip.Addr // invalid while waiting
	reason DRReason

	wait timer.Timer
	// nominee is whom we name after a fresh election, until it has had time to claim.
	nominee    netip.Addr
	nomination timer.Timer
}

func (i *iface) isDR() bool { return i.link.Up() && i.dr == i.link.Addr }

func (i *iface) startWaiting() {
	i.resetElection()
	if i.settings.StickyDR {
		i.clock.Start(&i.wait, i.settings.WaitTime, i.neighborsChanged)
	}
}

func (i *iface) resetElection() {
	i.clock.Stop(&i.wait)
	i.clock.Stop(&i.nomination)
	i.election = election{}
}

// callElection is the operator's request for the standard order to decide again.
func (i *iface) callElection() {
	i.clock.Stop(&i.wait)
	i.nominee = i.best(everyone)
	i.clock.Start(&i.nomination, 2*settleTime, func() {
		i.nominee = netip.Addr{}
		i.neighborsChanged()
	})
}

func everyone(*neighbor) bool { return true }

// best is the standard order. It asks about us with nil. Priorities count only
// if every router has one.
func (i *iface) best(stands func(*neighbor) bool) (dr netip.Addr) {
	ranked := i.everyNeighbor(func(n *neighbor) bool { return n.hello.DRPriority != nil })
	var highest uint32
	if stands(nil) {
		dr, highest = i.link.Addr, i.settings.DRPriority
	}
	for _, n := range i.neighbors {
		priority := highest
		if ranked {
			priority = *n.hello.DRPriority
		}
		if stands(n) && cmp.Or(cmp.Compare(priority, highest), n.addr.Compare(dr)) > 0 {
			dr, highest = n.addr, priority
		}
	}
	return dr
}

func (i *iface) electDR() {
	old := i.dr
	switch {
	case !i.settings.StickyDR || !i.speaks():
		i.dr, i.reason = i.best(everyone), StandardElection
	case !i.everyNeighbor(func(n *neighbor) bool { return n.sticky }):
		i.dr, i.reason = i.best(everyone), PlainNeighbor
	default:
		if dr, reason := i.stickyDR(); dr != old || i.reason < Elected {
			i.dr, i.reason = dr, reason
		}
	}
	if i.dr.IsValid() {
		i.clock.Stop(&i.wait)
	}
	if i.dr != old && i.settings.StickyDR {
		i.sendHello()
	}
}

func (i *iface) stickyDR() (netip.Addr, DRReason) {
	if i.nominee == i.link.Addr || i.neighbors[i.nominee] != nil {
		return i.nominee, Elected
	}
	claims := func(n *neighbor) bool { return n == nil && i.isDR() || n != nil && n.names == n.addr }
	if dr := i.best(claims); dr.IsValid() {
		return dr, Adopted
	}
	if i.dr.IsValid() {
		// A DR that has restarted knows no listeners, so it does not stand.
		return i.best(func(n *neighbor) bool { return n == nil || !n.deposed }), Elected
	}
	named := func(a netip.Addr) bool { return !i.everyNeighbor(func(n *neighbor) bool { return n.names != a }) }
	if dr := i.best(func(n *neighbor) bool { return n != nil && named(n.addr) }); dr.IsValid() {
		return dr, Adopted
	}
	switch ours := named(i.link.Addr); {
	case ours && !i.wait.Running():
		return i.link.Addr, Adopted
	case !i.wait.Running():
		return i.best(everyone), Elected
	case ours: // perhaps from before our restart: let any present DR speak first
		i.clock.Lower(&i.wait, settleTime)
	}
	return netip.Addr{}, WaitingForDR
}

// noteDR reads a Hello's option, and reports whether the election must run again.
func (i *iface) noteDR(n *neighbor, h wire.Hello, restarted bool) bool {
	names, sticky := h.DR(i.config.DROption)
	old, wasSticky := n.names, n.sticky
	n.names, n.sticky = names, sticky
	n.deposed = !names.IsValid() && (n.deposed || restarted && n.addr == i.dr)
	if !i.settings.StickyDR || !i.dr.IsValid() {
		return names != old || sticky != wasSticky
	}
	if sticky && !names.IsValid() {
		i.clock.Lower(&i.helloTimer, 0)
	}
	// It has just elected us. A stale Hello would have named us before, too.
	if names == i.link.Addr && old.IsValid() && old != names && !i.isDR() && i.best(everyone) == names {
		i.callElection()
	}
	return names != old || sticky != wasSticky
}
