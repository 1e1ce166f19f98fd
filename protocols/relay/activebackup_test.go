package relay_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

// A server has an active-backup aggregate with the members a, b and c. After every flush it
// checks that one member at most is in use, and that each change is announced.
type server struct {
	t      failer
	now    engine.Instant
	engine *relay.Engine
	config relay.ActiveBackup
	down   map[string]bool

	tables        lag.Tables
	state         relay.State
	announcements []time.Duration
	collector     string         // the last member to collect
	collected     engine.Instant // until when
}

func newServer(t failer, preferred string) *server {
	s := &server{t: t, config: relay.ActiveBackup{Preferred: preferred, RevertDelay: 30 * time.Second}, down: map[string]bool{}}
	return s.restart()
}

func (s *server) restart() *server {
	s.engine = relay.New("lag0", s.state.Memo, nil)
	return s.configure()
}

func (s *server) configure() *server {
	members := map[string]lacp.Member{"a": {}, "b": {}, "c": {}}
	s.engine.SetConfig(s.now, relay.Config{LACP: lacp.Config{Static: true, Members: members}, ActiveBackup: new(s.config)})
	s.engine.SetLinks(s.now, func(name string) (link relay.Link) {
		link.Up = !s.down[name]
		return link
	})
	s.flush()
	return s
}

func (s *server) carrier(name string, up bool) *server {
	s.down[name] = !up
	return s.configure()
}

func (s *server) collecting() (names []string) {
	for _, m := range s.tables.Members {
		if m.Collecting {
			names = append(names, m.Interface)
		}
	}
	return names
}

func (s *server) flush() {
	if names := s.collecting(); names != nil {
		s.collector, s.collected = names[0], s.now
	}
	before, out := s.state.Memo.Active, s.engine.Flush(s.now)
	s.state = *out.State
	if out.Tables != nil {
		s.tables = *out.Tables
	}
	if out.Announce {
		s.announcements = append(s.announcements, time.Duration(s.now))
	}
	active, sender := s.state.ActiveBackup.Active, ""
	ways := slices.Compact(slices.Clone(s.tables.Ports[:]))
	if ways[0] != lag.Nowhere {
		sender = s.tables.Members[ways[0]-lag.FirstMember].Interface
	}
	collecting := s.collecting()
	switch {
	case len(ways) > 1 || sender != active || len(out.Frames) > 0:
		s.t.Fatalf("%q is active, but frames go by %v, with %d PDUs", active, ways, len(out.Frames))
	case collecting != nil && !slices.Equal(collecting, []string{active}):
		s.t.Fatalf("%q is active, but %q collect", active, collecting)
	case collecting != nil && s.collector != "" && s.collector != active && s.collected == s.now:
		s.t.Fatalf("%s collects in the same instant as %s", active, s.collector)
	case s.down[active], active == "" && (!s.down["a"] || !s.down["b"] || !s.down["c"]), s.state.Up != (active != ""):
		s.t.Fatalf("%q is active and the carrier is %v, while these are down: %v", active, s.state.Up, s.down)
	case active != before && active != "" && !out.Announce:
		s.t.Fatalf("%s has taken over unannounced", active)
	}
}

func (s *server) run(d time.Duration) *server {
	end := s.now.Add(d)
	for s.engine.Deadline() <= end {
		s.now = s.engine.Deadline()
		s.flush()
	}
	s.now = end
	return s
}

func (s *server) expect(active string, failovers, reverts uint64) *server {
	s.t.Helper()
	got := s.state.ActiveBackup
	if got.Active != active || got.Failovers != failovers || got.Reverts != reverts {
		s.t.Fatalf("at %v, got %+v; want %s after %d failovers and %d reverts", time.Duration(s.now), *got, active, failovers, reverts)
	}
	return s
}

func TestThePreferredMemberReturnsAfterItsDelay(t *testing.T) {
	s := newServer(t, "b").expect("b", 0, 0)
	s.run(time.Minute).carrier("b", false).expect("a", 1, 0)
	s.run(time.Minute).carrier("b", true).run(29*time.Second).expect("a", 1, 0)
	s.carrier("b", false).carrier("b", true) // a flap starts the delay again
	if got := s.state.ActiveBackup.RevertsAt.Sub(s.now); got != 30*time.Second {
		t.Errorf("it is to revert in %v", got)
	}
	s.run(29*time.Second).expect("a", 1, 0)
	s.run(time.Second).expect("b", 1, 1)

	s.config.Preferred = "c" // which has long had carrier
	s.run(time.Second).configure().expect("c", 1, 2)
}

func TestWithNoPreferenceTheActiveMemberStays(t *testing.T) {
	s := newServer(t, "").expect("a", 0, 0)
	s.carrier("a", false).run(time.Second).carrier("a", true).run(time.Hour).expect("b", 1, 0)
}

func TestAMemberThatHasJustReturnedIsTheLastResort(t *testing.T) {
	s := newServer(t, "a").carrier("a", false).run(time.Second).carrier("a", true)
	s.run(time.Second).carrier("b", false).expect("c", 2, 0)
	s.run(time.Second).carrier("c", false).expect("a", 3, 0)
	s.run(time.Second).carrier("a", false).expect("", 3, 0)
	s.run(time.Second).carrier("c", true).expect("c", 3, 0)
}

func TestAChangeIsAnnouncedFourTimes(t *testing.T) {
	s := newServer(t, "a").run(time.Minute).carrier("c", false).run(time.Minute).carrier("a", false).run(time.Hour)
	if got := fmt.Sprint(s.announcements); got != "[0s 100ms 1s 3s 2m0s 2m0.1s 2m1s 2m3s]" {
		t.Error("announced at", got)
	}
}

func TestARestartKeepsTheActiveMember(t *testing.T) {
	s := newServer(t, "a").carrier("a", false).run(time.Second).carrier("a", true).run(20 * time.Second)
	before := s.tables
	s.announcements = nil
	s.restart().expect("b", 0, 0)
	if s.tables.Ports != before.Ports || s.tables.Members != before.Members || len(s.announcements) != 1 {
		t.Errorf("the members are %v, after the announcements %v", s.tables.Members[:3], s.announcements)
	}
	s.run(time.Second).down["b"] = true // while no daemon runs
	s.restart().expect("a", 1, 0)
}

func TestOneMemberIsInUseWhateverHappens(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := rapid.SampledFrom([]string{"a", "b", "c"})
		s := newServer(t, "a")
		t.Repeat(map[string]func(*rapid.T){
			"carrier": func(t *rapid.T) { s.carrier(members.Draw(t, "member"), rapid.Bool().Draw(t, "up")) },
			"prefer": func(t *rapid.T) {
				s.config = relay.ActiveBackup{Preferred: members.Draw(t, "member"), RevertDelay: time.Duration(rapid.IntRange(0, 2).Draw(t, "s")) * time.Second}
				s.configure()
			},
			"restart": func(*rapid.T) { s.run(time.Millisecond).restart() },
			"wait":    func(t *rapid.T) { s.run(time.Duration(rapid.IntRange(1, 1500).Draw(t, "ms")) * time.Millisecond) },
		})
		active := s.run(time.Minute).state.ActiveBackup.Active
		if active != s.config.Preferred && !s.down[s.config.Preferred] || active != "" && s.collecting() == nil || s.engine.Deadline() != engine.Never {
			t.Fatalf("it has not settled: %+v", *s.state.ActiveBackup)
		}
	})
}
