package mrib_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	source, gateway = addr("10.1.1.1"), addr("192.0.2.1")
)

type unicast struct {
	paths map[netip.Addr]engine.Path
	users map[netip.Addr]int
}

func (u unicast) Track(a netip.Addr) engine.Path {
	u.users[a]++
	return u.paths[a]
}

func (u unicast) Untrack(a netip.Addr) { u.users[a]-- }

func (u unicast) Path(a netip.Addr) engine.Path {
	if u.users[a] == 0 {
		panic(fmt.Sprint(a, " is not tracked"))
	}
	return u.paths[a]
}

func newRIB() (*mrib.RIB, unicast) {
	u := unicast{map[netip.Addr]engine.Path{}, map[netip.Addr]int{}}
	rib := mrib.New(inet.IPv4, u)
	rib.SetRunning(map[string]bool{"a": true, "b": true, "c": true, "u": true})
	return rib, u
}

func via(link string, preference uint32) engine.Path {
	return engine.Path{Hops: []engine.Hop{{Interface: link, Gateway: addr("192.0.2.9")}}, Preference: preference}
}

func onLink(link string) engine.Path { return engine.Path{Hops: []engine.Hop{{Interface: link}}} }

func static(p, link string, preference uint32) mrib.Route {
	return mrib.Route{Prefix: prefix(p), NextHop: engine.Hop{Interface: link}, Preference: preference}
}

// links lists the interfaces of a path and of its fallbacks.
func links(path engine.Path) string {
	var names []string
	for _, p := range append([]engine.Path{path}, path.Fallbacks...) {
		for _, h := range p.Hops {
			names = append(names, h.Interface)
		}
	}
	return strings.Join(names, " ")
}

type table = map[netip.Prefix][]engine.Path

func TestRanking(t *testing.T) {
	wide, narrow := prefix("10.0.0.0/8"), prefix("10.1.0.0/16")
	for name, c := range map[string]struct {
		unicast engine.Path
		static  []mrib.Route
		table   table
		want    string
	}{
		"a static route wins a tie":         {via("u", 1), []mrib.Route{static("0.0.0.0/0", "a", 1)}, nil, "a u"},
		"a worse one is a fallback":         {via("u", 20), []mrib.Route{static("10.1.1.1/32", "a", 21)}, nil, "u a"},
		"a connected route wins":            {onLink("u"), []mrib.Route{static("10.1.1.1/32", "a", 1)}, table{wide: {via("b", 0)}}, "u"},
		"but not while it is down":          {onLink("down"), []mrib.Route{static("10.0.0.0/8", "a", 255)}, nil, "a"},
		"our own address is ours":           {engine.Path{Local: true}, []mrib.Route{static("10.0.0.0/8", "a", 1)}, nil, ""},
		"the longest static route is first": {engine.Path{}, []mrib.Route{static("10.0.0.0/8", "a", 1), static("10.1.0.0/16", "b", 9)}, nil, "b a"},
		"one that is down is passed over":   {via("u", 1), []mrib.Route{static("10.0.0.0/8", "a", 1), static("10.1.0.0/16", "down", 1)}, nil, "a u"},
		"the table is before unicast":       {via("u", 1), nil, table{wide: {via("a", 100)}, narrow: {via("down", 1), via("b", 100)}}, "b a u"},
		"a rejecting route ends the table":  {via("u", 1), nil, table{wide: {via("a", 100)}, narrow: {{}}}, "u"},
		"the table's preference counts":     {via("u", 1), []mrib.Route{static("10.0.0.0/8", "a", 50)}, table{wide: {via("b", 100)}}, "a b u"},
		"fallbacks are bounded":             {via("u", 1), nil, table{wide: slices.Repeat([]engine.Path{via("a", 1)}, 9)}, "a a a a a"},
	} {
		t.Run(name, func(t *testing.T) {
			rib, u := newRIB()
			u.paths[source] = c.unicast
			rib.SetRoutes(c.static)
			rib.SetTable(mrib.NewTable(c.table, nil))
			if got := links(rib.Track(source)); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestNextHopIsResolvedByAnyUnicastRouteButTheDefault(t *testing.T) {
	byDefault := via("a", 1)
	byDefault.Default = true
	for name, c := range map[string]struct {
		path engine.Path
		want []engine.Hop
	}{
		"on a link": {onLink("a"), []engine.Hop{{Interface: "a", Gateway: gateway}}},
		"distant":   {via("b", 110), via("b", 110).Hops},
		"default":   {byDefault, nil},
		"ourselves": {engine.Path{Local: true, Hops: onLink("a").Hops}, nil},
		"down":      {onLink("down"), nil},
	} {
		rib, u := newRIB()
		u.paths[gateway] = c.path
		rib.SetRoutes([]mrib.Route{{Prefix: prefix("10.0.0.0/8"), NextHop: engine.Hop{Gateway: gateway}, Preference: 1}})
		if got, state := rib.Track(source).Hops, rib.Flush()[0].State.Hops; !slices.Equal(got, c.want) || !slices.Equal(state, c.want) {
			t.Errorf("%s: got %v, with the state %v", name, got, state)
		}
	}
}

// trackMany tracks 10.0.0.0 and the addresses after it.
func trackMany(rib *mrib.RIB, count int) {
	for a, n := addr("10.0.0.0"), 0; n < count; a, n = a.Next(), n+1 {
		rib.Track(a)
	}
}

func TestAChangeVisitsOnlyItsPrefixInSlices(t *testing.T) {
	rib, _ := newRIB()
	trackMany(rib, 10_000)
	rib.SetRoutes([]mrib.Route{static("10.0.4.0/22", "a", 1)})
	total := 0
	for rib.Busy() {
		before := total
		rib.Refresh(func(netip.Addr) { total++ })
		if total-before > timer.Burst {
			t.Fatal("one slice has", total-before)
		}
	}
	if total != 1024 {
		t.Error("it has visited", total)
	}
}

// Whoever takes only what Refresh and Flush tell ends up with what a new RIB would say.
func TestNoChangeIsMissed(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "c"})
	prefixes := rapid.SampledFrom([]netip.Prefix{prefix("0.0.0.0/0"), prefix("10.0.0.0/8"), prefix("10.1.0.0/16"), prefix("10.2.0.0/16")})
	sources := []netip.Addr{source, addr("10.2.0.0"), addr("11.0.0.1")}
	rapid.Check(t, func(t *rapid.T) {
		rib, u := newRIB()
		var routes []mrib.Route
		copied := mrib.NewTable(nil, nil)
		running := map[string]bool{"a": true, "b": true, "c": true}
		paths, states := map[netip.Addr]engine.Path{}, map[netip.Prefix]*mrib.RouteState{}
		for _, s := range sources {
			paths[s] = rib.Track(s)
		}
		for range rapid.IntRange(1, 12).Draw(t, "steps") {
			switch rapid.IntRange(0, 3).Draw(t, "step") {
			case 0:
				routes = nil
				for _, p := range rapid.SliceOfDistinct(prefixes, rapid.ID).Draw(t, "static") {
					hop := rapid.SampledFrom([]engine.Hop{{Gateway: gateway}, {Interface: "a"}, {Interface: "b", Gateway: gateway}}).Draw(t, "hop")
					routes = append(routes, mrib.Route{Prefix: p, NextHop: hop, Preference: rapid.Uint32Range(1, 2).Draw(t, "preference")})
				}
				rib.SetRoutes(routes)
			case 1:
				next := table{}
				for _, p := range rapid.SliceOf(prefixes).Draw(t, "table") {
					next[p] = []engine.Path{via(names.Draw(t, "link"), 1)}
				}
				copied = mrib.NewTable(next, copied)
				rib.SetTable(copied)
			case 2:
				running = maps.Clone(running)
				running[names.Draw(t, "link")] = rapid.Bool().Draw(t, "up")
				rib.SetRunning(running)
			default:
				u.paths[gateway] = onLink(names.Draw(t, "link"))
				rib.FollowUnicast(gateway)
			}
			for rib.Busy() {
				rib.Refresh(func(a netip.Addr) { paths[a] = rib.Path(a) })
			}
			for _, c := range rib.Flush() {
				states[c.Key] = c.State
			}
		}

		fresh, other := newRIB()
		maps.Copy(other.paths, u.paths)
		fresh.SetRunning(running)
		fresh.SetRoutes(routes)
		fresh.SetTable(copied)
		for _, s := range sources {
			if want := fresh.Track(s); !want.Equal(paths[s]) {
				t.Fatalf("%v has %v, and not %v", s, paths[s], want)
			}
		}
		for _, c := range fresh.Flush() {
			if !slices.Equal(c.State.Hops, states[c.Key].Hops) {
				t.Fatalf("%v has %v, and not %v", c.Key, states[c.Key], c.State)
			}
		}
		rib.SetRoutes(nil)
		if u.users[gateway] != 0 {
			t.Fatal("the next hop is still tracked")
		}
	})
}

// BenchmarkFullTable moves 100,000 sources onto the most static routes that there may be.
func BenchmarkFullTable(b *testing.B) {
	var routes []mrib.Route
	for n := range mrib.MaxRoutes {
		routes = append(routes, static(fmt.Sprintf("10.%d.%d.%d/29", n>>13, n>>5&255, n<<3&255), "a", 1))
	}
	for b.Loop() {
		b.StopTimer()
		rib, _ := newRIB()
		trackMany(rib, 100_000)
		b.StartTimer()
		rib.SetRoutes(routes)
		for rib.Busy() {
			rib.Refresh(func(a netip.Addr) { rib.Path(a) })
		}
	}
}
