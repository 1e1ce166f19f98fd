package proxy

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
)

// Make before break, between upstream links. All channels that a new plan moves
// go through the phases together, and the dataplane merges their two copies.

// Phase is how far a move has come.
type Phase uint8

// The phases, in order.
const (
	// Recording notes what the old link delivers, which a slower one will repeat.
	Recording Phase = 1 + iota
	// Overlapping asks on both links.
	Overlapping
	// Filtering has left the old link, and drops what that has already brought.
	Filtering
)

type move struct {
	next  plan
	phase Phase
	timer timer.Timer
}

// reviewPlan drops a lost link at once. Any other change waits its turn.
func (e *Engine) reviewPlan() {
	wanted := e.wantedPlan()
	lost := func(c candidate) bool {
		return !slices.ContainsFunc(wanted, func(w candidate) bool { return w.name == c.name })
	}
	if slices.ContainsFunc(e.plan, lost) || e.move != nil && slices.ContainsFunc(e.move.next, lost) {
		e.plan = slices.DeleteFunc(e.plan, lost)
		if e.move != nil {
			e.move.next = slices.DeleteFunc(e.move.next, lost)
		}
		e.unsettleAll()
	}
	switch {
	case len(e.plan)+len(wanted) == 0, e.move == nil && reflect.DeepEqual(wanted, e.plan):
	case e.config.Overlap == 0, len(e.plan) == 0, len(e.groups) == 0, len(wanted) == 1:
		e.endMove(wanted)
	case e.move == nil:
		e.move = &move{next: wanted}
		e.enter(Recording)
	}
}

func (e *Engine) enter(phase Phase) {
	m := e.move
	m.phase = phase
	lasts := map[Phase]time.Duration{Recording: e.config.MergeWindow, Overlapping: e.config.Overlap, Filtering: e.config.MergeWindow}
	e.clock.Start(&m.timer, lasts[phase], func() {
		if phase < Filtering {
			e.enter(phase + 1)
			return
		}
		e.endMove(m.next)
		e.reviewPlan()
	})
	e.unsettleAll()
}

func (e *Engine) endMove(to plan) {
	if e.move != nil {
		e.clock.Stop(&e.move.timer)
	}
	e.plan, e.move = to, nil
	e.unsettleAll()
}

// A Way is where a channel comes in.
type Way struct {
	Incoming string // empty if no link offers it
	// During a move, Other is the new link; once Filtering, the one given up.
	Other string
	Phase Phase
}

func (e *Engine) wayIn(group netip.Addr, sources netip.Prefix) Way {
	from := e.plan.choose(group, sources)
	if e.move == nil {
		return Way{Incoming: from}
	}
	switch to := e.move.next.choose(group, sources); {
	case from == to, from == "":
		return Way{Incoming: to}
	case to == "":
		return Way{Incoming: from}
	case e.move.phase == Filtering:
		return Way{Incoming: to, Other: from, Phase: Filtering}
	default:
		return Way{Incoming: from, Other: to, Phase: e.move.phase}
	}
}

// joined returns the links on which the channel is asked for.
func (w Way) joined() []string {
	switch {
	case w.Incoming == "":
		return nil
	case w.Phase == Overlapping:
		return []string{w.Incoming, w.Other}
	}
	return []string{w.Incoming}
}
