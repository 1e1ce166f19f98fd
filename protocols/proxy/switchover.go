package proxy

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/switchover"
)

// A linkSwitch gives a group a second set of upstream links, for make before break. Live-live is
// one that never ends. Its exported methods are for its machine.
type linkSwitch struct {
	group   *group
	second  selection // the new links; once Filtering, the old ones
	machine switchover.Machine
}

// A choice is where some channels come in.
type choice struct {
	incoming string // empty if no link offers them
	second   string // empty unless they are switching
}

// choose returns the links for some of the group's sources. It passes over one that is lost.
func (g *group) choose(sources netip.Prefix) choice {
	first, second := g.usable(g.upstream, sources), ""
	if g.linkSwitch != nil {
		second = g.usable(g.linkSwitch.second, sources)
	}
	if first == "" || first == second {
		return choice{incoming: second}
	}
	return choice{incoming: first, second: second}
}

// usable returns a selection's link, if that is still up.
func (g *group) usable(s selection, sources netip.Prefix) string {
	if name := s.link(g.addr, sources); s.offer == g.engine.offer || g.engine.offer.has(name) {
		return name
	}
	return ""
}

// joined returns the links on which some of the group's sources are asked for.
func (g *group) joined(sources netip.Prefix) []string {
	switch c := g.choose(sources); {
	case c.incoming == "":
		return nil
	case c.second != "" && g.linkSwitch.machine.JoinsBoth():
		return []string{c.incoming, c.second}
	default:
		return []string{c.incoming}
	}
}

// anyClass reports whether something holds for any of the classes of sources that links tell apart.
func (g *group) anyClass(holds func(sources netip.Prefix) bool) bool {
	for sources := range g.namedSources {
		if holds(sources) {
			return true
		}
	}
	for _, leg := range g.engine.offer.legs[g.addr] {
		if holds(single(leg.source)) {
			return true
		}
	}
	return holds(g.engine.otherSources())
}

// hasLost reports whether one of a selection's links is gone.
func (g *group) hasLost(s selection) bool {
	return s.offer != g.engine.offer && g.anyClass(func(sources netip.Prefix) bool {
		return s.link(g.addr, sources) != g.usable(s, sources)
	})
}

// reviewUpstream moves the group towards the links that are now best for it.
func (g *group) reviewUpstream() {
	if g.linkSwitch != nil {
		g.linkSwitch.review()
	}
	if g.linkSwitch != nil {
		return
	}
	best := g.bestSelection()
	moves := func(sources netip.Prefix) bool {
		from, to := g.usable(g.upstream, sources), best.link(g.addr, sources)
		return from != "" && to != "" && from != to
	}
	if g.upstream != best && len(g.requests) > 0 && g.engine.config.Overlap > 0 && (g.anyClass(moves) || best.steering.anySource(moves)) {
		g.beginSwitch(best)
		return
	}
	g.upstream = best
	if spare, exists := g.spare(); exists {
		g.beginSwitch(spare)
	}
}

func (g *group) bestSelection() selection {
	return selection{offer: g.engine.offer, steering: g.bestSteering()}
}

// spare returns the second links of a live-live group.
func (g *group) spare() (s selection, exists bool) {
	if g.wanted.Empty() || !livePolicy(g.engine.offer.live, g.addr).Groups.IsValid() {
		return s, false
	}
	s = g.bestSelection()
	s.runnerUp = true
	return s, g.anyClass(func(sources netip.Prefix) bool { return s.link(g.addr, sources) != "" })
}

func (g *group) beginSwitch(second selection) {
	s := &linkSwitch{group: g, second: second}
	g.linkSwitch = s
	s.machine.Begin(s, switchover.Plan{Window: g.engine.config.MergeWindow, Live: second.runnerUp, Unused: len(g.requests) == 0})
}

// review drops a lost link at once. Any other change waits for a switchover to end.
func (s *linkSwitch) review() {
	g, machine := s.group, &s.machine
	firstLost, secondLost := g.hasLost(g.upstream), g.hasLost(s.second)
	switch {
	case g.wanted.Empty(), firstLost && (secondLost || !machine.JoinsBoth()):
		machine.End()
	case firstLost:
		machine.CutOver()
	case machine.Phase() == forwarding.Filtering:
	case secondLost:
		machine.Cancel()
	case machine.Live() && (s.second.offer != g.engine.offer || g.upstream.steering != g.bestSteering()):
		s.followLive()
	}
}

// followLive goes on if the same two links are still the best, in either order.
func (s *linkSwitch) followLive() {
	g := s.group
	best := g.bestSelection()
	spare, exists := g.spare()
	differs := func(sources netip.Prefix) bool {
		now := g.choose(sources)
		next := choice{incoming: best.link(g.addr, sources), second: spare.link(g.addr, sources)}
		swapped := choice{incoming: next.second, second: next.incoming}
		return now != next && (now != swapped || s.machine.Phase() != forwarding.Live)
	}
	if !exists || g.anyClass(differs) || best.steering.anySource(differs) {
		s.machine.Cancel()
		return
	}
	g.upstream, s.second = best, spare
}

func (s *linkSwitch) Clock() *timer.Clock { return &s.group.engine.clock }

func (s *linkSwitch) Timeout() time.Duration { return s.group.engine.config.Overlap }

func (s *linkSwitch) Room() (*forwarding.Room, uint64) {
	e := s.group.engine
	return e.room, uint64(e.config.MergeCapacity)
}

func (s *linkSwitch) Load() (load engine.MergeLoad) {
	for _, r := range s.group.routes {
		load = load.Add(engine.MergeLoadOf(s.group.engine.kernel, r.channel()))
	}
	return load
}

func (s *linkSwitch) SwapPaths() bool {
	s.group.upstream, s.second = s.second, s.group.upstream
	return true
}

func (s *linkSwitch) PhaseChanged() {
	s.group.markChanged()
	if s.machine.Phase() == forwarding.NoSwitchover {
		s.group.linkSwitch = nil
	}
}
