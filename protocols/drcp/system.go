package drcp

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A view is the portal as we know it. Its arrays are by system number.
type view struct {
	systems [4]wire.System // with a zero Key unless it can be reached
	ways    [4]lag.Way
	source  [4]*ipp // where each was heard of
	agreed  bool
}

func (v *view) present(yield func(*wire.System) bool) {
	for n := range v.systems {
		if s := &v.systems[n]; s.Key != 0 && !yield(s) {
			return
		}
	}
}

func (v *view) any(holds func(*wire.System) bool) bool {
	return slices.ContainsFunc(slices.Collect(v.present), holds)
}

// key is updateKey: that of the lowest system.
func (v *view) key() uint16 {
	for s := range v.present {
		return s.Key
	}
	return 0
}

// linked reports whether two systems hear each other.
func (v *view) linked(a, b uint8) bool { return (v.systems[a].Hears>>b)&(v.systems[b].Hears>>a)&1 != 0 }

// carries reports whether the IPL between two systems is in the tree that data
// follows. A whole ring leaves out its loop-break link, by default that from 2 to 3.
func (v *view) carries(a, b uint8) bool {
	if !v.linked(1, 2) || !v.linked(1, 3) || !v.linked(2, 3) {
		return v.linked(a, b)
	}
	opposite := uint8(1) // the system that the broken link does not touch
	if other := v.systems[1].LoopBreak; (other == 2 || other == 3) && v.systems[2].LoopBreak != 3 {
		opposite = 5 - other
	}
	return a == opposite || b == opposite
}

// survey is updatePortalState. What a neighbour says of itself beats hearsay.
func (e *Engine) survey(home wire.System) (v view) {
	me := e.config.Number
	for _, i := range e.ipps {
		if other := i.heard.Other; i.received == Current && other.Number() == 6-me-i.Neighbor {
			v.systems[other.Number()], v.source[other.Number()] = other, i
		}
	}
	for _, i := range e.ipps {
		if i.received == Current {
			v.systems[i.Neighbor], v.source[i.Neighbor] = i.heard.Home, i
		}
	}
	v.systems[me], v.ways[me] = home, lag.MyGateway
	for n, i := range e.ipps {
		if third := 6 - me - i.Neighbor; i.received == Current && v.carries(me, i.Neighbor) {
			v.ways[i.Neighbor] = lag.FirstIPL + lag.Way(n)
			if v.carries(i.Neighbor, third) {
				v.ways[third] = v.ways[i.Neighbor]
			}
		}
	}
	for n, way := range v.ways {
		if way == lag.Nowhere {
			v.systems[n], v.source[n] = wire.System{}, nil
		}
	}
	return v
}

// describeHome is updateDRFHomeState, less the gateway.
func (e *Engine) describeHome(share lag.Share) wire.System {
	home := wire.System{Share: share, Key: uint16(e.config.Number)<<14 | e.config.Key, Gateway: e.home.Gateway, Version: e.home.Version}
	for _, i := range e.ipps {
		if i.received == Current {
			home.Hears |= 1 << i.Neighbor
		}
		if i.LoopBreak {
			home.LoopBreak = i.Neighbor
		}
		home.Blocked = home.Blocked || i.Method == lag.ByTime && i.link.Blocked
	}
	return home
}

// Settle runs the machines after some events, given the aggregator's state.
func (e *Engine) Settle(now engine.Instant, share lag.Share) lag.Verdict {
	e.clock.Tick(now)
	me, home := e.config.Number, e.describeHome(share)
	v := e.survey(home)
	if e.reachesAll(&v) {
		e.clock.Stop(&e.forming)
	}
	covered := v.any(func(s *wire.System) bool { return s.Gateway && s.Number() != me })
	home.Gateway = e.gatewayUp && !e.forming.Running() && !e.yields() && (home.Gateway || !e.delay.Running() || !covered)
	e.loseBeyond(&v)
	home.Wary = e.wary(&v)

	old := e.home
	if !home.Equal(old.Share) || home.Key != old.Key || home.Gateway != old.Gateway || home.Hears != old.Hears ||
		home.LoopBreak != old.LoopBreak || home.Blocked != old.Blocked || home.Wary != old.Wary || v.source != e.view.source || v.ways != e.view.ways {
		home.Version, e.skip = max(1, home.Version+1+e.skip), 0
	}
	v.systems[me] = home
	for s := range v.present {
		home.View[s.Number()-1] = s.Version
	}
	v.systems[me] = home
	v.agreed = !v.any(func(s *wire.System) bool { return s.View != home.View })
	e.stale = e.stale || home.View != old.View
	e.home, e.view = home, v
	if v.agreed {
		e.key = v.key()
	}
	e.updateGateways()
	return e.verdict()
}

// loseBeyond is [ipp.lose] for a system that only a neighbour heard. One that
// says goodbye does not stay to be wary on our behalf.
func (e *Engine) loseBeyond(v *view) {
	for n, i := range e.view.source {
		if i != nil && int(i.Neighbor) != n && v.source[n] == nil && !e.lost[n].Running() {
			e.clock.Start(&e.lost[n], e.config.TakeoverDelay, func() {})
		}
	}
}

// wary holds only in the part that keeps the key. The partner takes up another
// part only once it has dropped this one.
func (e *Engine) wary(v *view) bool {
	lower := false
	for n, s := range v.systems {
		if lower && s.Key == 0 && e.lost[n].Running() {
			return true
		}
		lower = lower || s.Key != 0
	}
	return false
}

// reachesAll reports whether every neighbour that is configured can be reached.
func (e *Engine) reachesAll(v *view) bool {
	return !slices.ContainsFunc(e.ipps, func(i *ipp) bool { return v.ways[i.Neighbor] == lag.Nowhere })
}

func (e *Engine) yields() bool { return slices.ContainsFunc(e.ipps, (*ipp).yields) }

func (e *Engine) verdict() lag.Verdict {
	me, v := e.config.Number, &e.view
	// Apart, the neighbour must stop flooding in our place before a member of ours starts.
	verdict := lag.Verdict{Key: v.key(), Forming: e.forming.Running(), Settling: e.stale || e.apart() && !v.agreed, Isolated: len(e.ipps) > 0}
	var fallback uint8
	for s := range v.present {
		if s.Partner != (lag.Partner{}) && (verdict.Partner == lag.Partner{} || s.Partner.Compare(verdict.Partner) < 0) {
			verdict.Partner = s.Partner
		}
		if s.Fallback {
			fallback = cmp.Or(fallback, s.Number())
		}
		if s.Number() != me {
			verdict.Candidates, verdict.Isolated = verdict.Candidates+int(s.Candidates), false
		}
	}
	// After a heal the partner takes our ports at once, and the other part may not have let go of our conversations.
	verdict.Settling = verdict.Settling || verdict.Key != e.key
	// Frames that we could hand to no gateway must go to another part of the portal.
	stranded := !e.gatewayUp && (e.apart() || !e.reachesAll(v) && !v.any(func(s *wire.System) bool { return s.Gateway }))
	verdict.Withhold = e.yields() || stranded
	e.fallback = fallback == me && !v.any(func(s *wire.System) bool { return s.Heard }) && (e.fallback || v.agreed)
	verdict.MayFallBack = e.fallback
	return verdict
}
