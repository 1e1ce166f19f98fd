package health

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Status is the part of a stream's health that seldom changes.
type Status struct {
	Monitored, Wanted bool
	Name              string
	Kind              forwarding.StreamKind
	// Faults are those that have alarms, whether or not these are folded.
	Faults [alarm.StreamTypes]bool
	// SilentPath is the interface of one of two live paths, if only the other delivers.
	SilentPath string
}

// A Condition is the worst of a stream's faults.
type Condition uint8

// The conditions, from the best to the worst.
const (
	Idle Condition = iota // nobody wants it
	Well
	Degraded // it has left its rate, or lost its protection
	Damaged
	Silent
)

// Condition returns the worst of the faults.
func (s *Status) Condition() Condition {
	switch {
	case !s.Wanted:
		return Idle
	case s.Faults[alarm.Silent]:
		return Silent
	case s.Faults[alarm.Loss], s.Faults[alarm.Dropped]:
		return Damaged
	case s.Faults[alarm.Rate], s.Faults[alarm.Unprotected]:
		return Degraded
	default:
		return Well
	}
}

// A stream is a channel that is monitored, or protected, or both.
type stream struct {
	channel     inet.Channel
	route       *route
	wantedSince engine.Instant
	// via is its incoming interface, or the last that it had: a link that fails takes the route with it.
	via string

	monitor *monitor // nil unless it is monitored
	paths   pathWatch
	faults  [alarm.StreamTypes]streamFault
	status  Status // as last published
}

type streamFault struct {
	alarm.Latch

	link string // under which the board has it
}

func (s *stream) String() string {
	if s.monitor == nil || s.monitor.profile.Name == "" {
		return s.channel.String()
	}
	return s.monitor.profile.Name + " " + s.channel.String()
}

// follow brings a channel's stream into line with its route, which is nil if it has none.
func (w *Watcher) follow(now engine.Instant, c inet.Channel, r *route) {
	var profile *Profile
	if r != nil {
		profile = w.config.Rules.Of(c)
	}
	s := w.streams[c]
	if profile == nil && !w.isProtected(c, r) {
		w.forget(now, s)
		return
	}
	if s == nil {
		s = &stream{channel: c, route: &route{}}
		w.streams[c] = s
	}
	if r.wanted && !s.route.wanted {
		s.wantedSince = now
	}
	if r.incoming != s.route.incoming || r.second != s.route.second || r.protection != s.route.protection || r.wanted != s.route.wanted {
		s.paths = pathWatch{since: now, failovers: s.paths.failovers}
	}
	s.route = r
	s.via = cmp.Or(linkName(r.incoming), s.via)
	w.setProfile(now, s, profile)
	w.publish(s)
}

func (w *Watcher) setProfile(now engine.Instant, s *stream, profile *Profile) {
	if (s.monitor == nil) != (profile == nil) && !s.channel.IsAnySource() {
		w.countSource(s.channel.Group, profile != nil)
	}
	if s.monitor != nil && profile == nil {
		s.monitor.gaps.end(&w.history)
	}
	switch {
	case profile == nil:
		s.monitor = nil
		w.excuse(now, s, alarm.Silent, alarm.Loss, alarm.Dropped, alarm.Rate)
	case s.monitor == nil || s.monitor.profile.Probe != profile.Probe: // the dataplane starts afresh too
		s.monitor = newMonitor(now, profile, w.dataplane.RouteCounters(s.channel))
	default:
		s.monitor.profile = profile
	}
}

func (w *Watcher) countSource(group netip.Addr, more bool) {
	switch {
	case more:
		w.sources[group]++
	case w.sources[group] == 1:
		delete(w.sources, group)
	default:
		w.sources[group]--
	}
}

// forget takes nil too.
func (w *Watcher) forget(now engine.Instant, s *stream) {
	if s == nil {
		return
	}
	w.setProfile(now, s, nil)
	w.excuse(now, s, alarm.Unprotected)
	delete(w.streams, s.channel)
	if s.status != (Status{}) {
		w.statuses = append(w.statuses, engine.Change[inet.Channel, Status]{Key: s.channel})
	}
}

func (w *Watcher) publish(s *stream) {
	status := Status{SilentPath: s.paths.silent}
	if m := s.monitor; m != nil {
		status.Monitored, status.Wanted = true, s.route.wanted
		status.Name, status.Kind = m.profile.Name, m.kind
		for t := range alarm.StreamTypes {
			status.Faults[t] = s.faults[t].IsSet()
		}
	}
	if status != s.status {
		s.status = status
		w.statuses = append(w.statuses, engine.Change[inet.Channel, Status]{Key: s.channel, State: new(status)})
	}
}

func (w *Watcher) sample(now engine.Instant, s *stream) {
	if s.monitor != nil {
		w.measure(now, s)
	}
	w.judgeProtection(now, s)
	w.publish(s)
}

// A finding says what is wrong with a stream, and which link to blame. It is nil if all is well.
// The words are worked out only when an alarm is raised.
type finding func() (link, words string)

func (w *Watcher) judge(now engine.Instant, s *stream, t alarm.Type, found finding) {
	w.latch(now, s, t, found, w.config.ClearAfter)
}

// excuse ends some alarms at once.
func (w *Watcher) excuse(now engine.Instant, s *stream, types ...alarm.Type) {
	for _, t := range types {
		w.latch(now, s, t, nil, 0)
	}
}

func (w *Watcher) latch(now engine.Instant, s *stream, t alarm.Type, found finding, clearAfter time.Duration) {
	fault := &s.faults[t]
	if !fault.Follow(now, found != nil, clearAfter) {
		return
	}
	if found == nil {
		w.board.Clear(t, s.channel, fault.link)
		w.history.Add(history.Event{At: now, Kind: history.Cleared, Channel: s.channel, Subject: t.String()})
		return
	}
	link, words := found()
	fault.link = link
	w.board.Raise(t, s.channel, link, fmt.Sprint(s, " ", words))
	w.history.Add(history.Event{At: now, Kind: history.Raised, Channel: s.channel, Subject: t.String() + ": it " + words})
}

// A Reading is a monitored stream's figures over the last second.
type Reading struct {
	Status

	Bits, Packets float64 // a second
	// MediaLoss is the media loss rate of RFC 4445, in packets of the transport stream a second.
	MediaLoss float64
	// Settled counts the lost numbers that have had time to come late. It never goes down.
	Settled uint64
}

// Reading returns that of a channel, which is zero if it is not monitored.
func (w *Watcher) Reading(c inet.Channel) Reading {
	s := w.streams[c]
	if s == nil || s.monitor == nil {
		return Reading{}
	}
	r := s.monitor.reading()
	r.Status = s.status
	return r
}

// Monitored yields the monitored channels and their names, in no order.
func (w *Watcher) Monitored() iter.Seq2[inet.Channel, string] {
	return func(yield func(inet.Channel, string) bool) {
		for c, s := range w.streams {
			if s.monitor != nil && !yield(c, s.monitor.profile.Name) {
				return
			}
		}
	}
}
