package neighbor

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
)

// The designated router: RFC 7761 §4.3.2, and the sticky DR.
//
// With the sticky DR, each Hello names the DR that its sender uses. A router that names
// itself claims the link, and the best claim holds. So a newcomer, which claims nothing,
// displaces nobody, and a stale Hello from a third router cannot bring back a DR that has left.

// Reason says why the DR is who it is.
type Reason uint8

// The reasons.
const (
	Standard      Reason = iota // the sticky DR is off
	PlainNeighbor               // it is on, but some neighbour lacks it
	Waiting                     // nobody has named a DR yet
	Elected                     // the best of those present, when last there was none
	Adopted                     // it was there first, or another router named it
)

// answerTime is enough for every router on the link to answer a Hello.
const answerTime = 500 * time.Millisecond

// resumeTime replaces the wait on a link that was lost only briefly. A router that has
// become the DR meanwhile answers our first Hello within it.
const resumeTime = 200 * time.Millisecond

// lastElection is the result from before the link was lost.
type lastElection struct {
	dr    netip.Addr
	until engine.Instant // the end of our hold time
}

type election struct {
	dr     netip.Addr // invalid while waiting
	reason Reason

	wait timer.Timer
	// former was the DR before a brief loss of the link.
	former netip.Addr
	// nominee is whom we name after a fresh election, until it has had time to claim the link.
	nominee    netip.Addr
	nomination timer.Timer
}

// DR returns the designated router, which is invalid while there is none, and the reason.
func (l *Link) DR() (netip.Addr, Reason) { return l.election.dr, l.election.reason }

// IsDR is I_am_DR(I).
func (l *Link) IsDR() bool { return l.link.Up() && l.election.dr == l.link.Addr }

// RestoreDR takes up the election from before a restart. The DR is invalid if that was waiting.
func (l *Link) RestoreDR(dr netip.Addr, reason Reason) {
	l.startWaiting()
	l.election.dr = dr
	l.election.reason = reason
	l.elect()
}

func (l *Link) startWaiting() {
	l.resetElection()
	if !l.config.StickyDR {
		return
	}
	wait := l.config.WaitTime
	if l.clock.Now() < l.lastElection.until {
		l.election.former = l.lastElection.dr
		wait = min(wait, resumeTime)
	}
	l.clock.Start(&l.election.wait, wait, l.elect)
}

// rememberElection comes just before the link is lost.
func (l *Link) rememberElection() {
	if l.election.dr.IsValid() {
		l.lastElection = lastElection{dr: l.election.dr, until: l.clock.Now().Add(l.config.HoldTime)}
	}
}

func (l *Link) resetElection() {
	l.clock.Stop(&l.election.wait)
	l.clock.Stop(&l.election.nomination)
	l.election = election{}
}

// callElection has the standard order decide again.
func (l *Link) callElection() {
	e := &l.election
	l.clock.Stop(&e.wait)
	e.nominee = l.bestOfAll()
	l.clock.Start(&e.nomination, 2*answerTime, func() {
		e.nominee = netip.Addr{}
		l.elect()
	})
}

func (l *Link) bestOfAll() netip.Addr { return l.best(true, func(*Neighbor) bool { return true }) }

// best applies the standard order to this router, if it stands, and to the neighbours
// that do. Priorities count only if every router has one.
func (l *Link) best(weStand bool, stands func(*Neighbor) bool) (dr netip.Addr) {
	ranked := l.Every(func(n *Neighbor) bool { return n.Hello.DRPriority != nil })
	var highest uint32
	if weStand {
		dr = l.link.Addr
		highest = l.config.DRPriority
	}
	for _, n := range l.neighbors {
		priority := highest
		if ranked {
			priority = *n.Hello.DRPriority
		}
		if stands(n) && cmp.Or(cmp.Compare(priority, highest), n.Addr.Compare(dr)) > 0 {
			dr = n.Addr
			highest = priority
		}
	}
	return dr
}

func (l *Link) elect() {
	e := &l.election
	dr, reason := l.chooseDR()
	if dr == l.link.Addr && l.mustGiveWay() {
		l.callElection()
		dr, reason = l.chooseDR()
	}
	changed := dr != e.dr
	// A sticky DR keeps the reason for which it was first chosen.
	confirmed := !changed && reason >= Waiting && e.reason >= Elected
	if !confirmed {
		e.dr = dr
		e.reason = reason
	}
	if e.dr.IsValid() {
		l.clock.Stop(&e.wait)
	}
	if changed && l.config.StickyDR {
		l.SendHello()
	}
	l.owner.ElectionHeld()
}

// mustGiveWay reports whether we may not stick to the role.
func (l *Link) mustGiveWay() bool {
	return l.config.StickyDR && l.config.Unfit && l.bestOfAll() != l.link.Addr
}

func (l *Link) chooseDR() (netip.Addr, Reason) {
	switch {
	case !l.config.StickyDR || !l.Speaks():
		return l.bestOfAll(), Standard
	case !l.Every(func(n *Neighbor) bool { return n.Sticky }):
		return l.bestOfAll(), PlainNeighbor
	}

	e := &l.election
	if e.nominee == l.link.Addr || l.neighbors[e.nominee] != nil {
		return e.nominee, Elected
	}
	claimant := l.best(l.IsDR(), func(n *Neighbor) bool { return n.namedDR == n.Addr })
	switch {
	case claimant.IsValid():
		return claimant, Adopted
	case e.dr.IsValid():
		// The DR has left. If it has only restarted it knows no listeners, so it does not stand.
		return l.best(true, func(n *Neighbor) bool { return !n.deposed }), Elected
	default:
		return l.chooseFirstDR()
	}
}

// chooseFirstDR decides on a link where we have had no DR, and nobody claims to be one.
func (l *Link) chooseFirstDR() (netip.Addr, Reason) {
	isNamed := func(a netip.Addr) bool {
		return !l.Every(func(n *Neighbor) bool { return n.namedDR != a })
	}
	named := l.best(false, func(n *Neighbor) bool { return isNamed(n.Addr) })
	waiting := l.election.wait.Running()
	former := l.election.former
	switch {
	case named.IsValid():
		return named, Adopted
	case !waiting && isNamed(l.link.Addr):
		return l.link.Addr, Adopted
	case !waiting && (former == l.link.Addr || l.neighbors[former] != nil):
		return former, Adopted
	case !waiting:
		return l.bestOfAll(), Elected
	case isNamed(l.link.Addr): // perhaps from before our restart, so let any present DR speak first
		l.clock.Lower(&l.election.wait, answerTime)
	}
	return netip.Addr{}, Waiting
}

// noteDROption reads a Hello's option, and reports whether the election must run again.
func (l *Link) noteDROption(n *Neighbor, named netip.Addr, sticky, restarted bool) bool {
	previous := n.namedDR
	changed := named != previous || sticky != n.Sticky
	n.namedDR = named
	n.Sticky = sticky
	n.deposed = !named.IsValid() && (n.deposed || restarted && n.Addr == l.election.dr)
	if !l.config.StickyDR || !l.election.dr.IsValid() {
		return changed
	}
	if sticky && !named.IsValid() { // it is waiting, so tell it at once
		l.clock.Lower(&l.helloTimer, 0)
	}
	// A stale Hello would have named us before too, so this one follows a fresh election.
	electedUs := named == l.link.Addr && previous.IsValid() && previous != named
	if electedUs && !l.IsDR() && l.bestOfAll() == named {
		l.callElection()
	}
	return changed
}

// Count counts the neighbours that pass a test.
func (l *Link) Count(counts func(*Neighbor) bool) (passed int) {
	for _, n := range l.neighbors {
		if counts(n) {
			passed++
		}
	}
	return passed
}

// Rank counts those that are also better than we in the standard order.
func (l *Link) Rank(counts func(*Neighbor) bool) int {
	return l.Count(func(n *Neighbor) bool {
		return counts(n) && l.best(true, func(other *Neighbor) bool { return other == n }) == n.Addr
	})
}
