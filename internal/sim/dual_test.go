package sim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

const (
	lastMemberTime     = 2 * time.Second
	membershipInterval = 270 * time.Second
	// transit is longer than a report takes up a chain, and its stream down again.
	transit = 20 * time.Millisecond
)

// A mix says what a chain may hold.
type mix struct {
	formats []host.Format
	plain   bool // hosts that know only the RFC
	streams bool
	older   bool // hosts and queriers of older versions
}

var allFormats = []host.Format{host.Compatible, host.Dual, host.Standard}

// A chain is a router, up to two proxies below it, and a LAN below each of these.
type chain struct {
	*sim.Network

	t       *rapid.T
	group   netip.Addr
	sources []netip.Addr
	routers []*sim.Router // from the top
	members []*member
}

type member struct {
	*sim.Host

	level int
	dual  bool
	since map[netip.Addr]engine.Instant // when it came to want each source
}

func lan(level int) string { return fmt.Sprint("lan", level) }

func drawChain(t *rapid.T, m mix) *chain {
	c := &chain{Network: drawNetwork(t), t: t}
	c.group = c.Group(false, 1)
	for level := range rapid.IntRange(1, 3).Draw(t, "levels") {
		c.routers = append(c.routers, c.Router(fmt.Sprint("r", level)))
	}
	senders := []*sim.Host{c.Host("s1"), c.Host("s2"), c.Host("s3")}
	c.Link("studio", c.routers[0], senders[0], senders[1], senders[2])
	for _, name := range []string{"a", "b", "c"} {
		c.members = append(c.members, &member{Host: c.Host(name), level: rapid.IntRange(0, len(c.routers)-1).Draw(t, "level"), since: map[netip.Addr]engine.Instant{}})
	}
	for level := range c.routers {
		var nodes []sim.Node
		for _, r := range c.routers[level:min(level+2, len(c.routers))] {
			nodes = append(nodes, r)
		}
		for _, h := range c.members {
			if h.level == level {
				nodes = append(nodes, h.Host)
			}
		}
		c.Link(lan(level), nodes...)
	}
	c.routers[0].Enable()
	for level, r := range c.routers[1:] {
		r.Proxy(lan(level))
		r.Config.Hosts[lan(level)] = c.drawConfig(m)
	}
	for level, r := range c.routers {
		config := r.Config.Membership[lan(level)]
		config.FastLeave = rapid.Bool().Draw(t, "fast leave")
		config.ExplicitTracking = config.FastLeave
		// A plain host of the simulator does not follow its querier's version.
		if m.older && !slices.ContainsFunc(c.members, func(h *member) bool { return h.level == level }) {
			config.Version = c.drawVersion()
		}
		r.Config.Membership[lan(level)] = config
	}
	for _, h := range c.members {
		h.dual = !m.plain || rapid.Bool().Draw(t, "dual")
		if h.dual {
			h.Speak(c.drawConfig(m))
		} else if m.older {
			h.Version = c.drawVersion()
		}
	}
	for _, r := range slices.Backward(c.routers) {
		r.Start()
	}
	for _, s := range senders {
		c.sources = append(c.sources, s.Addr())
		if m.streams {
			s.Send(c.group)
		}
	}
	c.Run(transit)
	return c
}

func (c *chain) drawVersion() wire.Version {
	return rapid.SampledFrom([]wire.Version{wire.V3, wire.V3, wire.V2, wire.V1 + wire.Version(c.Family)}).Draw(c.t, "version")
}

func (c *chain) drawConfig(m mix) host.Config {
	config := host.DefaultConfig()
	config.Format = rapid.SampledFrom(m.formats).Draw(c.t, "format")
	if m.older {
		config.Version = c.drawVersion()
	}
	return config
}

// drawListen is one of the three listen calls.
func drawListen(t *rapid.T, old engine.Records, sources []netip.Addr) engine.Records {
	switch rapid.IntRange(0, 2).Draw(t, "mode") {
	case 0:
		old.Include = drawSome(t, sources)
	case 1:
		old.Exclude, old.HasExclude = drawSome(t, sources), true
	default:
		old.Exclude, old.HasExclude = nil, false
	}
	return old
}

// play makes some listen calls, and calls after at the end of each.
func (c *chain) play(after func()) {
	for range rapid.IntRange(1, 10).Draw(c.t, "steps") {
		h := c.members[rapid.IntRange(0, 2).Draw(c.t, "host")]
		if h.dual {
			socket := host.Socket(rapid.IntRange(1, 2).Draw(c.t, "socket"))
			h.SetSocket(socket, c.group, drawListen(c.t, h.Socket(socket, c.group), c.sources))
		} else {
			filter := sim.Filter{Exclude: rapid.Bool().Draw(c.t, "exclude")}
			if h.Version == wire.V3 {
				filter.Sources = drawSome(c.t, c.sources)
			}
			h.Listen(c.group, filter)
		}
		c.t.Logf("at %v, %s wants %v", c.Now().Sub(0), h.Name, h.Filters[c.group])
		for _, s := range c.sources {
			if _, known := h.since[s]; !h.Filters[c.group].Wants(s) {
				delete(h.since, s)
			} else if !known {
				h.since[s] = c.Now()
			}
		}
		after()
	}
}

func (c *chain) records(level int) engine.Records {
	return c.routers[level].Groups[engine.GroupKey{Interface: lan(level), Group: c.group}].Records()
}

func (c *chain) forwards(level int, source netip.Addr) bool {
	route := c.routers[level].Dataplane.Entries[inet.Channel{Source: source, Group: c.group}]
	if route == nil && c.records(level).Wants(source) { // its next packet would get a route
		route = c.routers[level].Dataplane.Entries[inet.AnySource(c.group)]
	}
	return route != nil && slices.Contains(route.Outgoing, lan(level))
}

func (c *chain) wantedBelow(level int, source netip.Addr) bool {
	return slices.ContainsFunc(c.members, func(h *member) bool { return h.level >= level && h.Filters[c.group].Wants(source) })
}

// It looks at the routes after every event, so no gap is too short to be seen.
func TestAWantedSourceIsNeverBlocked(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		c := drawChain(t, mix{formats: allFormats, plain: true, streams: true, older: true})
		c.Watch = func() {
			for _, h := range c.members {
				for source, since := range h.since {
					for level := range h.level + 1 {
						if c.Now().Sub(since) > transit && !c.forwards(level, source) {
							t.Fatalf("at %v, r%d blocks %v, which %s wants", c.Now().Sub(0), level, source, h.Name)
						}
					}
				}
			}
		}
		c.play(func() { c.Run(drawPause(t)) })
		c.Run(membershipInterval + time.Minute)
		for _, h := range c.members {
			for _, channel := range h.Wanted() {
				if tally := h.Tally(channel); tally.Received == 0 || tally.Lost > 0 || tally.Duplicated > 0 {
					t.Fatalf("%s, of %v: %+v", h.Name, channel, tally)
				}
			}
		}
	})
}

// Older versions cannot say which sources they want, so they are left out.
func TestAnUnwantedSourceStopsWithinTheLastMemberTimePerLevel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		c := drawChain(t, mix{formats: allFormats, plain: true, streams: true})
		c.play(func() {
			if rapid.Bool().Draw(t, "hurry") {
				c.Run(drawPause(t))
				return
			}
			for level := range slices.Backward(c.routers) {
				c.Run(lastMemberTime + transit)
				for _, source := range c.sources {
					if c.forwards(level, source) && !c.wantedBelow(level, source) {
						t.Fatalf("at %v, r%d still forwards %v", c.Now().Sub(0), level, source)
					}
				}
			}
		})
	})
}

// A source that was given up may linger while its query is suppressed.
func TestTheRoutersIncludeRecordIsWhatTheSocketsNamed(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		c := drawChain(t, mix{formats: []host.Format{host.Compatible, host.Dual}})
		var named, ever []netip.Addr
		included := func() []netip.Addr { return c.records(0).Include }
		c.play(func() {
			named = nil
			for _, h := range c.members {
				named = slices.Concat(named, h.Socket(1, c.group).Include, h.Socket(2, c.group).Include)
			}
			named = addrset.Of(named)
			ever = addrset.Union(ever, named)
			c.Run(transit + drawPause(t))
			if len(addrset.Minus(named, included()))+len(addrset.Minus(included(), ever)) > 0 {
				t.Fatalf("the router has %v; the sockets name %v, and have named %v", included(), named, ever)
			}
		})
		c.Run(time.Duration(len(c.routers)) * (membershipInterval + time.Second))
		if !slices.Equal(included(), named) {
			t.Fatalf("the router has %v, and the sockets name %v", included(), named)
		}
	})
}
