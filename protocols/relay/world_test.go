package relay_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// failer is what testing and rapid have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A world is systems and wires on simulated time. After every step it checks that
// no two systems that hear each other pass the same conversation.
type world struct {
	t       failer
	now     engine.Instant
	rand    *rand.Rand
	systems map[string]*system
	wires   map[string]*wire
	flying  []flight // in the order of arrival
	check   func()   // a further one, or nil
}

type system struct {
	*relay.Engine // nil while it is stopped
	relay.Config

	name    string
	noRoute bool // its gateway is down
	tables  lag.Tables
	state   relay.State
	sent    []sent
}

type sent struct {
	lag.Frame

	at engine.Instant
}

// A wire has the same name at both ends: those of its systems, and maybe more.
type wire struct {
	down, silent bool
	loss         float64
	delay        time.Duration
}

type flight struct {
	sent

	from string
}

// newWorld takes wires like "a-s" for members and "a=b" for IPLs. The systems k, l
// and m are the portal with the lower ID, a, b and c the other, and any else is alone.
func newWorld(t failer, wires string) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(1, 2)), systems: map[string]*system{}, wires: map[string]*wire{}}
	for name := range strings.FieldsSeq(wires) {
		w.wires[name] = &wire{delay: time.Millisecond}
		for _, end := range []string{name[:1], name[2:3]} {
			s := w.system(end)
			if name[1] == '-' {
				s.LACP.Members[name] = lacp.Member{Priority: 32768}
			} else {
				s.Portal.IPPs[name] = drcp.IPP{Neighbor: w.system(far(name, end)).Portal.Number}
			}
		}
	}
	return w
}

func far(wire, from string) string {
	if wire[:1] == from {
		return wire[2:3]
	}
	return wire[:1]
}

func (w *world) system(name string) *system {
	if w.systems[name] != nil {
		return w.systems[name]
	}
	s := &system{name: name}
	s.LACP = lacp.Config{Version: 2, Key: 1, Fast: true, Algorithm: lag.CVID, System: lag.System{MAC: lag.MAC{2, name[0]}}, Members: map[string]lacp.Member{}}
	if at := strings.Index("klmabc", name); at >= 0 {
		s.LACP.System.MAC[1], s.LACP.PortalSystem, s.LACP.SplitRule = byte(at/3), uint8(at%3+1), true
		s.Portal = &drcp.Config{Portal: s.LACP.System, Number: s.LACP.PortalSystem, Key: 1, GatewayAlgorithm: lag.CVID, PortAlgorithm: lag.CVID, IPPs: map[string]drcp.IPP{}}
	}
	w.systems[name] = s
	return s
}

func (w *world) all() []*system {
	return slices.SortedFunc(maps.Values(w.systems), func(a, b *system) int { return cmp.Compare(a.name, b.name) })
}

// set edits the settings of some systems, each a letter, or of all.
func (w *world) set(names string, edit func(*system)) *world {
	for _, s := range w.all() {
		if names == "" || strings.Contains(names, s.name) {
			edit(s)
			w.configure(s)
		}
	}
	return w
}

func (w *world) configure(s *system) {
	if s.Engine == nil {
		return
	}
	config := s.Config
	config.LACP.Members = maps.Clone(s.LACP.Members)
	if s.Portal != nil {
		config.Portal = new(*s.Portal)
		config.Portal.IPPs = maps.Clone(s.Portal.IPPs)
	}
	s.SetConfig(w.now, config)
	s.SetLinks(w.now, func(name string) relay.Link {
		return relay.Link{Enabled: !s.noRoute, Link: drcp.Link{Up: w.wires[name] != nil && !w.wires[name].down, MAC: lag.MAC{2, s.name[0]}}}
	})
	w.flush(s)
}

func (w *world) start(names string) *world {
	return w.set(names, func(s *system) {
		if s.Engine == nil {
			s.Engine, s.tables = relay.New("lag0", s.state.Memo, w.rand), lag.Tables{}
		}
	})
}

// kill leaves the links up, and the memos for the next start.
func (w *world) kill(names string) *world {
	return w.set(names, func(s *system) { s.Engine, s.tables = nil, lag.Tables{} })
}

func (w *world) stop(names string) *world {
	return w.set(names, func(s *system) {
		if s.Engine != nil {
			s.SetConfig(w.now, relay.Config{})
			w.flush(s)
		}
	}).kill(names)
}

func (w *world) carrier(name string, up bool) *world {
	w.wires[name].down = !up
	return w.set(name[:3], func(*system) {})
}

func (w *world) flush(s *system) {
	before, out := s.tables.Gateways, s.Flush(w.now)
	s.state = *out.State
	if out.Tables != nil {
		s.tables = *out.Tables
	}
	for _, f := range out.Frames {
		s.sent = append(s.sent, sent{f, w.now})
		if wire := w.wires[f.Interface]; !wire.down && !wire.silent && w.rand.Float64() >= wire.loss {
			w.flying = append(w.flying, flight{sent{f, w.now.Add(wire.delay)}, s.name})
		}
	}
	slices.SortStableFunc(w.flying, func(a, b flight) int { return cmp.Compare(a.at, b.at) })
	if w.check != nil {
		w.check()
	}
	for _, other := range w.systems {
		for _, id := range watched {
			both := s.tables.Gateways[id] == lag.MyGateway && other.tables.Gateways[id] == lag.MyGateway
			// Parts that were split have a gateway each, until their first exchange is over.
			// So have those whose link is the network's.
			if both && s.tables.IPLs[0].Method != lag.ByTime && other != s && s.hears(other) && other.hears(s) && (before[id] != lag.MyGateway || s.state.Portal.Agreed) {
				w.t.Fatalf("at %v, %s and %s both pass conversation %d", time.Duration(w.now), s.name, other.name, id)
			}
		}
	}
}

// watched are the conversations that the tests give lists, and some that they do not.
var watched = []uint16{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 4095}

func (s *system) hears(other *system) bool {
	return s.Engine != nil && s.state.Portal != nil && other.Portal != nil && s.LACP.System == other.LACP.System &&
		slices.ContainsFunc(s.state.Portal.Systems, func(known drcp.SystemState) bool { return known.Number == other.Portal.Number })
}

func (w *world) run(d time.Duration) *world {
	for end, steps := w.now.Add(d), 0; ; steps++ {
		next, due := end+1, (*system)(nil)
		for _, s := range w.all() {
			if s.Engine != nil && s.Deadline() < next {
				next, due = s.Deadline(), s
			}
		}
		switch {
		case steps > 5000+500*int(d.Seconds()):
			w.t.Fatalf("at %v there is no end to the PDUs", time.Duration(w.now))
		case len(w.flying) > 0 && w.flying[0].at < next:
			f := w.flying[0]
			w.now, w.flying = f.at, w.flying[1:]
			if to := w.systems[far(f.Interface, f.from)]; to.Engine != nil {
				to.Receive(w.now, lag.MAC{2, f.from[0]}, f.Frame)
				w.flush(to)
			}
		case due != nil:
			w.now = max(w.now, next)
			w.flush(due)
		default:
			w.now = end
			return w
		}
	}
}

// follow takes a frame from a system's gateway by the tables of the specification.
// It returns the system whose gateway gets it, or nothing.
func (w *world) follow(from *system, id uint16) string {
	s, way := from, from.tables.Ports[id]
	if s.tables.Gateways[id] != lag.MyGateway {
		return ""
	}
	for hops := 0; way > lag.MyGateway; hops++ {
		var name string
		if way >= lag.FirstMember {
			name = s.tables.Members[way-lag.FirstMember].Interface
		} else if ipl := s.tables.IPLs[way-lag.FirstIPL]; ipl.Use == lag.Open {
			name = ipl.Interface
		}
		if hops > 5 {
			w.t.Fatalf("conversation %d from %s loops", id, from.name)
		} else if name == "" || w.wires[name].down || w.wires[name].silent {
			return ""
		}
		s = w.systems[far(name, s.name)]
		t := &s.tables
		member := slices.Index(t.Members[:], lag.Member{Interface: name, Collecting: true})
		ipl := slices.IndexFunc(t.IPLs[:], func(i lag.IPL) bool { return i.Interface == name && i.Use == lag.Open })
		switch back := lag.FirstIPL + lag.Direction(ipl); {
		case member >= 0 && (!t.DiscardWrong || t.Ports[id] == lag.FirstMember+lag.Direction(member)), ipl >= 0 && t.Gateways[id] != back:
			way = t.Gateways[id]
		case ipl >= 0 && t.Ports[id] != back:
			way = t.Ports[id]
		default:
			return ""
		}
	}
	if way == lag.Nowhere {
		return ""
	}
	return s.name
}

// crossings lists who sends a conversation to whom, like "a>s s>a".
func (w *world) crossings(id uint16) string {
	var list []string
	for _, s := range w.all() {
		if to := w.follow(s, id); to != "" {
			list = append(list, s.name+">"+to)
		}
	}
	return strings.Join(list, " ")
}

func (w *world) expectCrossings(want string) *world {
	w.t.Helper()
	for _, id := range watched {
		if got := w.crossings(id); got != want {
			w.t.Fatalf("conversation %d crosses as %q, want %q\n%s", id, got, want, w)
		}
	}
	return w
}

// expectUsed names the wires that distribute at a system.
func (w *world) expectUsed(name, want string) *world {
	w.t.Helper()
	var used []string
	for _, p := range w.systems[name].state.Ports {
		if p.Mux == lacp.Distributing && !p.StoppedBySplit {
			used = append(used, p.Name)
		}
	}
	if got := strings.Join(used, " "); got != want {
		w.t.Fatalf("%s uses %q, want %q\n%s", name, got, want, w)
	}
	return w
}

func (w *world) expect(holds bool, what string) *world {
	w.t.Helper()
	if !holds {
		w.t.Fatalf("expected that %s\n%s", what, w)
	}
	return w
}

func (w *world) String() string {
	var text strings.Builder
	for _, s := range w.all() {
		fmt.Fprintf(&text, "%s: running %v, carrier %v", s.name, s.Engine != nil, s.state.Up)
		for _, p := range s.state.Ports {
			fmt.Fprintf(&text, "; %s selection %d mux %v key %x", p.Name, p.Selection, p.Mux, p.Actor.Key)
		}
		if p := s.state.Portal; p != nil {
			fmt.Fprintf(&text, "; portal %d of %d, agreed %v %q", p.Status, len(p.Systems), p.Agreed, p.Problems)
		}
		text.WriteString("\n")
	}
	return text.String()
}
