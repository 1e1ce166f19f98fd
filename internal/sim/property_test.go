package sim_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func drawNetwork(t *rapid.T) *sim.Network {
	return sim.New(inet.Family(rapid.IntRange(0, 1).Draw(t, "family")), rapid.Uint64().Draw(t, "seed"))
}

func drawPause(t *rapid.T) time.Duration {
	return rapid.SampledFrom([]time.Duration{0, time.Millisecond, 700 * time.Millisecond, 3 * time.Second, 3 * time.Second, 140 * time.Second}).Draw(t, "pause")
}

func drawSome[T any](t *rapid.T, from []T) []T {
	return slices.DeleteFunc(slices.Clone(from), func(T) bool { return rapid.Bool().Draw(t, "left out") })
}

// Whatever standard hosts of any version do, what one of them wants is never
// blocked, and in the end nothing else flows.
func TestListenersGetWhatTheyWant(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t)
		r, group := n.Router("r"), n.Group(false, 1)
		senders, hosts := []*sim.Host{n.Host("s1"), n.Host("s2"), n.Host("s3")}, []*sim.Host{n.Host("a"), n.Host("b"), n.Host("c")}
		n.Link("studio", r, senders[0], senders[1], senders[2])
		lan := n.Link("lan", r, hosts[0], hosts[1], hosts[2])
		hosts[2].Version = rapid.SampledFrom([]wire.Version{wire.V3, wire.V3, wire.V2, wire.V1 + wire.Version(n.Family)}).Draw(t, "version")
		r.Enable()
		config := r.Config.Membership["lan"]
		config.FastLeave = rapid.Bool().Draw(t, "fast leave")
		config.ExplicitTracking = config.FastLeave
		r.Config.Membership["lan"] = config
		r.Start()
		var sources []netip.Addr
		for _, s := range senders {
			sources = append(sources, s.Addr())
			s.Send(group)
		}

		check := func() {
			n.Run(2 * sim.Period)
			for _, h := range hosts {
				for _, c := range h.Wanted() {
					if tally := h.Tally(c); tally.Received == 0 || tally.Lost > 0 || tally.Duplicated > 0 {
						t.Fatalf("%s, of %v: %+v", h.Name, c, tally)
					}
				}
			}
		}
		for range rapid.IntRange(1, 10).Draw(t, "steps") {
			h := hosts[rapid.IntRange(0, 2).Draw(t, "host")]
			filter := sim.Filter{Exclude: rapid.Bool().Draw(t, "exclude")}
			if h.Version == wire.V3 {
				filter.Sources = drawSome(t, sources)
			}
			h.Listen(group, filter)
			n.Run(drawPause(t))
			check()
		}
		n.Run(9 * time.Minute)
		check()
		clear(lan.Copies)
		n.Run(time.Second)
		for c := range lan.Copies {
			if !slices.ContainsFunc(hosts, func(h *sim.Host) bool { return h.Filters[group].Wants(c.Source) }) {
				t.Fatalf("%v still flows", c)
			}
		}
	})
}

func TestEveryEntryIsRefreshedWithinTheMTU(t *testing.T) {
	for _, mtu := range []int{1500, 1280} {
		for f := range inet.Families {
			n := sim.New(f, 1)
			r1, r2, studio, tv, pc := n.Router("r1"), n.Router("r2"), n.Host("studio"), n.Host("tv"), n.Host("pc")
			n.Link("studio", r1, studio)
			core := n.Link("core", r1, r2)
			n.Link("lan", r2, tv, pc)
			core.MTU = mtu
			for _, r := range []*sim.Router{r1, r2} {
				r.Enable()
				r.Start()
			}
			var sources []netip.Addr
			for source := studio.Addr(); len(sources) < 400; source = source.Next() {
				sources = append(sources, source)
			}
			tv.Listen(n.Group(false, 0), sim.Filter{Sources: sources})
			pc.Listen(n.Group(false, 0), sim.Filter{Exclude: true})
			for i := range 1000 {
				tv.Listen(n.Group(true, i), sim.Filter{Sources: sources[:1]})
				n.Run(50 * time.Millisecond)
			}
			for range 5 {
				n.Reset()
				n.Run(time.Minute)
				joins, messages := countJoins(t, core)
				if most := 1400*(12+2*f.AddrLen())/(mtu-80) + 4; len(joins) != 1400 || len(r1.Routes) != 1400 || messages > most {
					t.Fatalf("%v, MTU %d: %d channels refreshed and %d routed, in %d messages of at most %d", f, mtu, len(joins), len(r1.Routes), messages, most)
				}
			}
		}
	}
}

func countJoins(t *testing.T, l *sim.Link) (joins map[inet.Channel]bool, messages int) {
	t.Helper()
	joins = map[inet.Channel]bool{}
	for _, message := range l.Messages {
		if size := len(message.Marshal()); size > l.MTU {
			t.Fatalf("a message of %d octets", size)
		}
		m, _ := pimwire.Decode(message.Datagram)
		if jp, ok := m.(pimwire.JoinPrune); ok {
			messages++
			for _, set := range jp.Groups {
				for _, s := range set.Joins {
					joins[inet.Channel{Source: s.Addr, Group: set.Group.Addr()}] = true
				}
			}
		}
	}
	return joins, messages
}

func TestEqualCostPathsShareChannelsAndMoveOnlyWhatTheyMust(t *testing.T) {
	for f := range inet.Families {
		n := sim.New(f, 1)
		r1, r2, studio, tv := n.Router("r1"), n.Router("r2"), n.Host("studio"), n.Host("tv")
		n.Link("studio", r1, studio)
		n.Link("lan", r2, tv)
		a, _, _ := n.Link("a", r1, r2), n.Link("b", r1, r2), n.Link("c", r1, r2)
		for _, r := range []*sim.Router{r1, r2} {
			r.Enable()
			r.Start()
		}
		for i := range 300 {
			tv.Listen(n.Group(true, i), sim.Filter{Sources: []netip.Addr{studio.Addr()}})
		}
		n.Run(time.Second)
		before, share := map[inet.Channel]string{}, map[string]int{}
		for c, route := range r2.Routes {
			before[c] = route.Incoming
			share[route.Incoming]++
		}
		if min(share["a"], share["b"], share["c"]) < 70 {
			t.Errorf("%v: the channels are shared as %v", f, share)
		}
		a.SetUp(false)
		n.Run(time.Second)
		for c, route := range r2.Routes {
			if moved := route.Incoming != before[c]; moved != (before[c] == "a") || route.Incoming == "" {
				t.Fatalf("%v went from %s to %q", c, before[c], route.Incoming)
			}
		}
	}
}
