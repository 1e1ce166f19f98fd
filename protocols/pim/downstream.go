package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/backup"
	"github.com/coppice-net/coppice/protocols/pim/internal/dense"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/outbox"
	"github.com/coppice-net/coppice/protocols/pim/internal/rpt"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
)

// A downstream is a route's per-interface state (RFC 7761 §4.1.2 to §4.1.4): its local
// membership and its downstream machines. The RPF interface has one too while there is an
// Assert on it. Its exported methods are for those machines.
type downstream struct {
	route *route
	iface *iface

	join   joinprune.Downstream
	rpt    rpt.Downstream
	prune  dense.Prune
	assert assert.Machine
	backup backup.Machine

	slot slots.Slot // in the interface
	want engine.Want
	// sourceListeners is set in a bidirectional (*,G) if listeners name some of its sources.
	sourceListeners bool
}

// Slot is for the interface's set.
func (d *downstream) Slot() *slots.Slot { return &d.slot }

func (d *downstream) Clock() *timing.Clock { return d.iface.tib.clock }

func (d *downstream) PrunePendingTime() time.Duration { return d.iface.hello.PrunePendingTime() }

func (d *downstream) SendPruneEcho() {
	d.iface.request(d.iface.link.Addr, d.route.request(outbox.Prune))
}

func (d *downstream) JoinChanged() {
	d.route.mark()
	firstOrLast := !d.iface.joinedInGroup(d.route.group, d)
	if d.joined() {
		if firstOrLast {
			d.iface.joinedGroups++
		}
		return
	}
	if firstOrLast {
		d.iface.joinedGroups--
	}
	for a := range d.adjacencies {
		a.end()
	}
}

// joinedInGroup reports whether a neighbour has joined any route of a group, but for one.
func (i *iface) joinedInGroup(group netip.Addr, except *downstream) bool {
	return slices.ContainsFunc(i.tib.groups.Get(group), func(r *route) bool {
		d := r.on(i)
		return d != nil && d != except && d.joined()
	})
}

func (d *downstream) RPTChanged() { d.route.mark() }

func (d *downstream) PruneChanged() {
	d.route.mark()
	if d.prune.State() == dense.Pruned { // a neighbour with an extension may have joined too
		d.join.Clear(d)
	}
}

// reviewPrunes ends the Prunes that have nothing left to be an exception to.
func (d *downstream) reviewPrunes() {
	if d.rpt.State() != rpt.NoInfo {
		if all := d.parent(); d.dense() || all == nil || !all.joined() {
			d.rpt.Clear(d)
		}
	}
	if !d.dense() || d.route.flow == nil || len(d.iface.peers) == 0 || d.iface.removed {
		d.prune.Clear(d)
	}
}

// leaveMode follows a change of the group's mode.
func (d *downstream) leaveMode() {
	d.backup.Clear(backupActions{d})
	d.assert.Clear(d)
	d.rpt.Clear(d)
	d.prune.Clear(d)
	d.sourceListeners = false
	if d.route.dormant() {
		d.join.Clear(d)
	}
}

func (d *downstream) empty() bool {
	return d.want == engine.Indifferent && !d.sourceListeners && !d.route.forwardsUnasked(d.iface) &&
		d.join.State() == joinprune.NoInfo && d.rpt.State() == rpt.NoInfo &&
		d.prune.State() == dense.NoInfo && d.assert.State() == assert.NoInfo && d.backup.State() == backup.NoInfo
}
