package drcp

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The Portal System machine. After every event it works out this system's own state and
// its view of the portal. A change to either gets a new version, and the view is agreed
// again once every system has announced that version.

// Settle runs the machines after some events, given the state of the aggregator.
func (e *Engine) Settle(now engine.Instant, aggregator lag.AggregatorState) lag.Directive {
	e.clock.Tick(now)
	home := e.homeState(aggregator)
	v := newView(e.config.Number, home, e.ipps)
	if v.reachesNeighbors(e.ipps) {
		e.clock.Stop(&e.forming)
	}
	edited := false
	if e.editPending && !v.any(func(s *wire.System) bool { return s.Mismatched }) {
		edited = e.applyEdit()
		home.Blocked = e.blocked()
	}
	e.noteIndirectLosses(&v)
	home.Gateway = e.offersGateway(&v)
	home.TakeoverPending = e.takeoverPending(&v)

	if edited || !sameState(&home, &e.home) || v.heardOn != e.view.heardOn || v.directions != e.view.directions {
		home.Version = max(1, home.Version+1+e.skipVersions)
		e.skipVersions = 0
	}
	e.adopt(home, v)
	e.updateGateways()
	e.updateHistory()
	e.updateDirective()
	return e.directive
}

// homeState is the standard's updateDRFHomeState, but for what depends on the view.
func (e *Engine) homeState(aggregator lag.AggregatorState) wire.System {
	home := wire.System{AggregatorState: aggregator, Key: adminKey(e.config.Number, e.config.Key), Version: e.home.Version}
	for _, i := range e.ipps {
		if i.hasNeighbor() {
			home.Hears |= 1 << i.config.Neighbor
		}
		if i.config.LoopBreak {
			home.LoopBreak = i.config.Neighbor
		}
		if i.toleratesMismatch() {
			home.Mismatched = true
		}
	}
	home.Blocked = e.blocked()
	return home
}

// blocked reports whether a link that is shared by time is out of the network's topology.
func (e *Engine) blocked() bool {
	return slices.ContainsFunc(e.ipps, func(i *ipp) bool { return i.sharing.Method == lag.ByTime && i.link.Blocked })
}

// adminKey puts a system's number in the top two bits of a key.
func adminKey(number uint8, key uint16) uint16 { return uint16(number)<<14 | key }

// sameState compares all but the versions.
func sameState(a, b *wire.System) bool {
	return a.Equal(b.AggregatorState) && a.Key == b.Key && a.Gateway == b.Gateway && a.Hears == b.Hears &&
		a.LoopBreak == b.LoopBreak && a.Blocked == b.Blocked && a.TakeoverPending == b.TakeoverPending && a.Mismatched == b.Mismatched
}

// adopt makes a view the one that this system acts on and announces.
func (e *Engine) adopt(home wire.System, v view) {
	own := &v.systems[e.config.Number]
	*own = home
	for s := range v.all {
		own.View[s.Number()-1] = s.Version
	}
	v.agreed = !v.any(func(s *wire.System) bool { return s.View != own.View })
	if !e.neighborsForwardAsWeDo(&v) {
		v.agreed = false
		clear(own.View[:]) // so that no other system agrees either
	}
	if v.agreed {
		e.agreedKey = v.operKey()
	}
	if own.View != e.home.View || own.View == [3]uint32{} {
		e.gatewaysStale = true
	}
	e.home = *own
	e.view = v
}

// offersGateway holds a gateway back for its delay, unless the portal has no other.
func (e *Engine) offersGateway(v *view) bool {
	relieved := e.drain.relieved(&e.clock, v, e.config.Number)
	if !e.gatewayUp || e.forming.Running() || e.mustYield() || relieved {
		return false
	}
	others := v.any(func(s *wire.System) bool { return s.Gateway && s.Number() != e.config.Number })
	return e.home.Gateway || !e.gatewayDelay.Running() || !others
}

// A system that we lose goes on passing its conversations, by links that the partner
// still uses, until it has lost us too. So we wait before we take them over.

func (e *Engine) lostNeighbor(number uint8, extraDelay time.Duration) {
	if e.view.has(number) {
		e.clock.Start(&e.takeover[number], e.config.TakeoverDelay+extraDelay, wake)
	}
}

// noteIndirectLosses does the same for a system that only a neighbour heard. That
// neighbour may itself be leaving, and then does not wait on our behalf.
func (e *Engine) noteIndirectLosses(next *view) {
	for number, i := range e.view.heardOn {
		indirect := i != nil && int(i.config.Neighbor) != number
		if indirect && next.heardOn[number] == nil && !e.takeover[number].Running() {
			e.clock.Start(&e.takeover[number], e.config.TakeoverDelay, wake)
		}
	}
}

// takeoverPending counts a lost system only if a lower one remains, so that this part of
// the portal keeps its key. A part with a new key need not wait: the partner takes it up
// only after dropping the other.
func (e *Engine) takeoverPending(v *view) bool {
	lowerRemains := false
	for number := range uint8(systemSlots) {
		if v.has(number) {
			lowerRemains = true
		} else if lowerRemains && e.takeover[number].Running() {
			return true
		}
	}
	return false
}
