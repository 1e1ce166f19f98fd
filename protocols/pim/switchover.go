package pim

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/switchover"
)

// A pathSwitch is a route's second path, for make before break. A change of unicast route,
// of RP or of tree is each a switch between two hops, and live-live is one that never ends.
// Its exported methods are for its machine.
type pathSwitch struct {
	route   *route
	second  hop // the new path; once Filtering, the one that was given up
	machine switchover.Machine
	slot    slots.Slot // in the TIB
}

// switchGoal is what a route has when its switch has run its course.
type switchGoal uint8

const (
	onePath switchGoal = iota
	bothPaths
)

// beginSwitch gives a route a second path, in place of any other.
func beginSwitch(r *route, second hop, goal switchGoal) {
	t := r.tib()
	r.endSwitch()
	s := &pathSwitch{route: r, second: second}
	r.pathSwitch = s
	t.switching.Add(s)

	plan := switchover.Plan{
		Watcher: s,
		Live:    goal == bothPaths,
		Unused:  r.published == nil || len(r.published.entry.Outgoing) == 0 && t.legs.of(r) == nil,
	}
	// With the feature off, the move between trees still waits for data (RFC 7761 §4.2.2).
	if t.config.MakeBeforeBreak || plan.Live {
		plan.Window = t.config.MergeWindow
	}
	s.machine.Begin(s, plan)
}

// endSwitch drops any second path at once.
func (r *route) endSwitch() {
	if r.pathSwitch != nil {
		r.pathSwitch.machine.End()
	}
}

// Slot is for the TIB's set.
func (s *pathSwitch) Slot() *slots.Slot { return &s.slot }

func (s *pathSwitch) Clock() *timer.Clock { return &s.route.tib().clock.Clock }

func (s *pathSwitch) Timeout() time.Duration { return s.route.tib().config.SwitchTimeout }

func (s *pathSwitch) Packets() uint64 { return s.route.packets() }

func (s *pathSwitch) Room() (*forwarding.Room, uint64) {
	t := s.route.tib()
	return t.room, uint64(t.config.MergeCapacity)
}

func (s *pathSwitch) Load() (load engine.MergeLoad) {
	for c := range s.route.dependents {
		load = load.Add(engine.MergeLoadOf(s.route.tib().kernel, c))
	}
	return load
}

// merging returns the switch, or nil if there is none or it is still queued.
func (s *pathSwitch) merging() *pathSwitch {
	if s == nil || !s.machine.Merging() {
		return nil
	}
	return s
}

func (s *pathSwitch) PhaseChanged() {
	r := s.route
	r.mark()
	if s.machine.Phase() == forwarding.NoSwitchover {
		r.tib().switching.Remove(s)
		r.pathSwitch = nil
	}
}

func (s *pathSwitch) SwapPaths() (distinct bool) {
	r := s.route
	old, _ := r.inputs()
	r.hop = s.second
	r.sptBit = !r.wildcard
	s.second = old
	r.tib().out.global().Switches++
	return old.iface != r.hop.iface // the shared tree may have moved there in the same instant
}

func (s *pathSwitch) Overdue(idle bool) switchover.Verdict {
	t := s.route.tib()
	in, _ := s.route.inputs()
	if idle && in.iface == t.tunnel { // there is nothing to prune, and Registers may yet be the only way
		return switchover.KeepWaiting
	}
	if s.machine.Phase() == forwarding.Waiting {
		t.out.global().SwitchTimeouts++
	}
	// A unicast route that is gone may be about to be replaced, but not for ever.
	if idle || s.second.iface == nil {
		return switchover.CutOver
	}
	return switchover.Stall
}
