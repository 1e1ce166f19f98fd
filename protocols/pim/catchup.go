package pim

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
)

// A sweep reaches a route some turns after the event that began it, and a message may
// reach the route first. "The link's last neighbour has gone" must then end the Joins that
// came before it, and none that came after. So such events are numbered, and leave their
// number at their interface or neighbour. A route applies those that are newer than its
// last review, when the sweep reaches it or just before a message does.

// An epoch numbers the events that concern many routes.
type epoch uint64

// missed returns the epoch after which something that was last current at some epoch may
// have missed events, and whether there are any.
func (s *sweeper) missed(current epoch) (since epoch, some bool) {
	since = max(current, s.done)
	return since, since < s.epoch
}

// freshen brings a channel's route and its (*,G) up to date. It comes before any message
// or packet edits them, and may delete either.
func (t *tib) freshen(c inet.Channel) {
	if t.sweeps.done == t.sweeps.epoch {
		return
	}
	t.markIfBehind(t.find(inet.AnySource(c.Group)))
	t.markIfBehind(t.find(c))
	t.reviewMarked()
}

func (t *tib) markIfBehind(r *route) {
	if r == nil {
		return
	}
	if _, behind := t.sweeps.missed(r.epoch); behind {
		r.mark()
	}
}

// catchUp applies the events that a route has missed.
func (t *tib) catchUp(r *route) {
	since, behind := t.sweeps.missed(r.epoch)
	r.epoch = t.sweeps.epoch
	if t.sweeps.done < t.sweeps.epoch {
		t.markIfBehind(r.parent())
	}
	if !behind {
		return
	}

	foreign := t.leftToOthers(r.group)
	for _, d := range r.downstream {
		if foreign || d.iface.removed {
			d.withdraw()
		}
		d.catchUp(since)
	}
	if foreign && r.flow != nil {
		r.flow.end()
	}
	if r.flow != nil {
		r.flow.followRegisterPolicy()
	}
	catchUpHandovers(r, since)
	t.hastenJoins(r, since)
	if r.flood != nil && r.hop.iface != nil && r.hop.iface.refloodAt > since {
		r.flood.graft.CancelPruneLimit()
	}
}

// hastenJoins lowers the Join Timer if a neighbour has come to need the Join again.
func (t *tib) hastenJoins(r *route, since epoch) {
	for p := range r.upstream.Neighbors().All {
		if p.rejoinAt > since {
			r.upstream.Override(r.upstreamActions(), max(0, p.rejoinBy.Sub(t.clock.Now())))
		}
	}
}

// withdraw ends all interest in a route, on an interface or in a group that is no longer PIM's.
func (d *downstream) withdraw() {
	d.want = engine.Indifferent
	d.iface.setHints(d.route.group, nil)
	d.join.Clear(d)
	d.backup.Clear(backupActions{d})
	d.assert.Cancel(d)
}

func (d *downstream) catchUp(since epoch) {
	i := d.iface
	if i.desertedAt > since {
		d.join.Clear(d)
	}
	if d.joined() && !i.admitsJoin(d.route.channel()) {
		d.join.Clear(d)
		i.ignored = true
	}
	for a := range d.adjacencies {
		if a.peer.gone {
			a.end()
		}
	}
	if i.refloodAt > since { // a new neighbour knows of no source, so it is flooded again
		d.prune.Clear(d)
	}

	winner := d.assertWinner()
	winnerLost := d.assert.State() == assert.Loser && (winner == nil || winner.startedAt > since)
	if winnerLost || i.stoppedAt > since {
		d.assert.Clear(d)
	}
	// A router that was cut off may have won the same Assert meanwhile.
	if d.assert.State() == assert.Winner && i.refloodAt > since && d.CouldAssert() {
		d.assert.Claim(d)
	}
}
