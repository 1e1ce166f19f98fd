package pim

import (
	"math"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/backup"
	"github.com/coppice-net/coppice/protocols/pim/internal/neighbor"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Backing up a LAN's forwarder, in sparse mode. A router that backs up an interface joins
// upstream for it as if it forwarded there. Package backup says when it really does.

// mayBackUp reports whether the route backs up the interface, if anyone there wants it.
func (d *downstream) mayBackUp() bool {
	if !d.iface.settings.Standby && !d.backup.State().Covers() {
		return false
	}
	return d.route.mode == Sparse && d.iface.hello.Speaks() && !d.iface.removed && !d.isUpstream()
}

// backsUp is [downstream.requested], whoever is the DR or the Assert winner.
func (d *downstream) backsUp() bool {
	return d.mayBackUp() && (d.included() || d.joined()) && !d.refused()
}

// backsUpAsAny is the same for [downstream.requestedAsAny].
func (d *downstream) backsUpAsAny() bool {
	return d.mayBackUp() && (d.includedAsAny() || d.joinedAsAny()) && !d.parent().refused()
}

// mayDefer reports whether the route forwards beside a router that cannot hear us.
func (d *downstream) mayDefer() bool {
	return d.iface.hello.HasOneWay() && d.route.mode == Sparse && !d.route.wildcard && d.forwards()
}

// standbyState returns what the dataplane is to do on an interface that is backed up.
func standbyState(d *downstream) (state forwarding.StandbyState, backedUp bool) {
	switch {
	case d.mayDefer() && d.backup.State() == backup.Deferring:
		return forwarding.Armed, true
	case d.mayDefer():
		return forwarding.Covering, true
	case d.route.wildcard, !d.backsUp() && !d.backsUpAsAny():
		return 0, false
	case d.backup.State().Covers():
		return forwarding.Covering, true
	case d.forwards():
		return 0, false
	case d.backup.State() == backup.Armed:
		return forwarding.Armed, true
	case hasLostAssert(d), hasLostAssert(d.parent()): // if we stood in unseen, the winner would do so next
		return forwarding.Wary, true
	default:
		return forwarding.Unproven, true
	}
}

func hasLostAssert(d *downstream) bool { return d != nil && d.assert.State() == assert.Loser }

// receiveStandbyEvent follows the dataplane, which has acted already.
func (t *tib) receiveStandbyEvent(i *iface, c inet.Channel, event forwarding.StandbyEvent) {
	t.freshen(c)
	r := t.find(c)
	if r == nil {
		return
	}
	d := r.obtainOn(i)
	state, backedUp := standbyState(d)
	switch {
	case !backedUp:
	case d.mayDefer() && event == forwarding.CopiesSeen:
		d.backup.Defer(backupActions{d})
	case d.mayDefer():
		d.backup.Clear(backupActions{d})
	case event == forwarding.CopiesSeen:
		d.backup.Arm(backupActions{d})
	case state != forwarding.Covering:
		rival := wire.InfiniteMetric()
		if hasLostAssert(d) {
			rival = d.assert.Winner().Metric
		}
		d.backup.TakeOver(backupActions{d}, event == forwarding.CopiesStopped, rival)
		i.takeovers++
		i.touch()
	}
}

// reviewBackups ends what has lost its reason.
func reviewBackups(r *route) {
	for _, d := range r.downstream {
		if d.backup.State() != backup.NoInfo {
			reviewBackup(d)
		}
	}
}

func reviewBackup(d *downstream) {
	state := d.backup.State()
	switch {
	case state == backup.Deferring && d.mayDefer():
	case !d.backsUp() && !d.backsUpAsAny(),
		state == backup.Deferring,
		state.TakenOver() && !d.iface.settings.Standby,
		state == backup.Armed && d.forwards(),
		state == backup.Lapsed && d.forwards(),
		state == backup.HandingOver && d.iface.isDR && !d.iface.tib.config.Drained:
		d.backup.Clear(backupActions{d})
	case state == backup.Claimed && d.assert.State() == assert.Loser:
		d.backup.Outranked(backupActions{d}, d.assert.Winner().Metric)
	case state == backup.Claimed && d.assert.State() == assert.NoInfo: // the winner has given up
		d.assert.Claim(d)
	}
}

// standsByFor reports whether we back up an Assert winner for a channel. The routers
// downstream join only the winner, so their messages to it must count as ours.
func (i *iface) standsByFor(winner *peer, c inet.Channel) bool {
	lostTo := func(d *downstream) bool { return d != nil && d.assertWinner() == winner && d.mayBackUp() }
	return lostTo(i.tib.findOn(c, i)) || lostTo(i.tib.findOn(inet.AnySource(c.Group), i))
}

// patience ranks the standbys of a link in the DR's order. The DR itself goes last, since
// it is usually the forwarder. A lone neighbour is the forwarder, and needs no turn.
func (i *iface) patience() forwarding.Patience {
	if !i.settings.Standby && !i.hello.HasOneWay() {
		return forwarding.Patience{}
	}
	dr, _ := i.hello.DR()
	mayStandIn := func(n *neighbor.Neighbor) bool { return (n.Status.Standby || i.hello.HasOneWay()) && n.Addr != dr }
	rank := i.hello.Rank(mayStandIn)
	if i.isDR && len(i.peers) > 1 {
		rank = i.hello.Count(mayStandIn)
	}
	return forwarding.Patience{Silence: i.settings.Silence, Rank: uint8(min(rank, math.MaxUint8))}
}

// backupActions carries out what an interface's backup machine decides.
type backupActions struct{ d *downstream }

func (a backupActions) Clock() *timing.Clock    { return a.d.Clock() }
func (a backupActions) Packets() uint64         { return a.d.route.packets() }
func (a backupActions) IdleTime() time.Duration { return idleTime(a.d) }
func (a backupActions) Claim()                  { a.d.assert.Claim(a.d) }

func (a backupActions) Release() {
	if a.d.assert.State() == assert.Winner {
		a.d.assert.Cancel(a.d)
	}
}

func (a backupActions) AllStandBy() bool {
	return a.d.iface.everyPeer(func(p *peer) bool { return p.Status.Standby })
}

func (a backupActions) BackupChanged(previous backup.State) {
	a.d.route.mark()
	covers := a.d.backup.State().Covers()
	if covers != previous.Covers() {
		a.d.iface.countCovering(covers)
	}
}
