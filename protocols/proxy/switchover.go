package proxy

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/internal/switchover"
)

// A selector decides which upstream link each channel comes by.
//
// When the choice changes and the old links still work, it makes before it breaks.
// All channels go through the phases of one switchover together. A phase's time starts
// only when every group has been updated for it, so that each channel gets all of it.
type selector struct {
	clock   *timer.Clock
	config  *Config
	status  map[string]Status
	changed func() // has every group updated

	first   candidates
	second  candidates // the new ones of a switchover; once Filtering, the old ones
	machine switchover.Machine
}

// A choice is where some channels come in.
type choice struct {
	incoming string // empty if no link offers them
	second   string // empty unless they are switching
}

func (s *selector) switching() bool { return s.machine.Phase() != forwarding.NoSwitchover }

// available returns the upstream links that are up.
func (s *selector) available() (all candidates) {
	for _, name := range slices.Sorted(maps.Keys(s.config.Upstreams)) {
		if status := s.status[name]; status.Up {
			all = append(all, candidate{Upstream: s.config.Upstreams[name], name: name, querier: status.Querier})
		}
	}
	return all
}

// review drops a lost link at once. Any other change waits for the present switchover
// to end. Without any groups there is nothing to switch over.
func (s *selector) review(hasGroups bool) {
	wanted := s.available()
	lost := func(c candidate) bool {
		return !slices.ContainsFunc(wanted, func(w candidate) bool { return w.name == c.name })
	}
	if slices.ContainsFunc(s.first, lost) || slices.ContainsFunc(s.second, lost) {
		s.first = slices.DeleteFunc(s.first, lost)
		s.second = slices.DeleteFunc(s.second, lost)
		s.changed()
	}
	old := s.first
	if s.machine.Phase() == forwarding.Filtering {
		old = s.second
	}
	switch {
	case len(old)+len(wanted) == 0:
	case !s.switching() && reflect.DeepEqual(wanted, old):
	case s.config.Overlap == 0, len(old) == 0, len(wanted) == 1, !hasGroups:
		s.first = wanted
		s.machine.End()
		s.changed()
	case !s.switching():
		s.second = wanted
		s.machine.Begin(s, switchover.Plan{Window: s.config.MergeWindow})
	}
}

// resume starts the phase's time, once all groups are up to date.
func (s *selector) resume() { s.machine.Resume() }

// Clock is for the machine, as are the next three methods.
func (s *selector) Clock() *timer.Clock { return s.clock }

func (s *selector) Timeout() time.Duration { return s.config.Overlap }

func (s *selector) SwapPaths() bool {
	s.first, s.second = s.second, s.first
	return true
}

func (s *selector) PhaseChanged() {
	s.machine.Suspend()
	s.changed()
	if !s.switching() {
		s.second = nil
		s.review(true)
	}
}

// choose returns the links for some sources of a group.
func (s *selector) choose(group netip.Addr, sources netip.Prefix) choice {
	first, second := s.first.best(group, sources), s.second.best(group, sources)
	switch first {
	case "", second:
		return choice{incoming: second}
	default:
		return choice{incoming: first, second: second}
	}
}

// joined returns the links on which some sources of a group are asked for.
func (s *selector) joined(group netip.Addr, sources netip.Prefix) []string {
	switch c := s.choose(group, sources); {
	case c.incoming == "":
		return nil
	case c.second != "" && s.machine.JoinsBoth():
		return []string{c.incoming, c.second}
	default:
		return []string{c.incoming}
	}
}

// namedSources yields the source prefixes that some link names.
func (s *selector) namedSources(yield func(netip.Prefix) bool) {
	for _, c := range slices.Concat(s.first, s.second) {
		for _, sources := range c.Sources {
			if !yield(sources) {
				return
			}
		}
	}
}

// ignoresSources reports whether all sources of a group come by one and the same link.
func (s *selector) ignoresSources() bool {
	return !s.switching() && !slices.ContainsFunc(s.first, func(c candidate) bool { return len(c.Sources) > 0 })
}
