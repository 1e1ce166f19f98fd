package membership_test

import (
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestStartupQueries(t *testing.T) {
	config := membership.DefaultConfig()
	config.StartupCount, config.StartupInterval = 3, 2*time.Second
	r := newRouter(inet.IPv4, config)
	for n, wait := range []time.Duration{2 * time.Second, 2 * time.Second, 125 * time.Second} {
		r.run(wait - 1)
		if len(r.general) != n+1 {
			t.Fatalf("%d queries by %v", len(r.general), r.now.Sub(0))
		}
		r.run(1)
	}
}

func TestASlowRestartLeavesHostsTheirTimeToAnswer(t *testing.T) {
	const installing = 30 * time.Second
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	groups := map[engine.GroupKey]*membership.GroupMemo{
		{Interface: "lan", Group: r.group}: {Version: wire.V3, Include: []netip.Addr{r.source('a'), r.source('b')}},
	}
	r.Restore(0, membership.Memo{Interfaces: map[string]membership.InterfaceMemo{"lan": {}}, Groups: maps.All(groups)})
	r.flush()
	r.now = r.now.Add(installing)
	r.Postpone(installing)
	r.play(t, "21s =IN(ab) IS_IN(a) 1s =IN(a)")
	if len(r.general) != 2 {
		t.Errorf("%d queries were sent", len(r.general))
	}
}

func TestAnotherQueriersTimersAreAdopted(t *testing.T) {
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	r.receive(wire.Encode(r.host(1), wire.Query{Version: wire.V3, Group: r.family.Zero(), MaxResponse: time.Second, Robustness: 3, Interval: 10 * time.Second}))
	r.play(t, "IS_IN(a) BLOCK(a) ? 34s")
	if r.link.Querier != r.host(1) || len(r.general) != 1 {
		t.Errorf("the querier is %v, and we sent %d queries", r.link.Querier, len(r.general))
	}
	r.play(t, "1s =IN(a) 15s =none")
	if r.link.Querier != r.host(100) {
		t.Errorf("the querier is still %v", r.link.Querier)
	}
}

func TestBadPacketsAreCountedByReason(t *testing.T) {
	for reason, spoil := range map[inet.Drop]func(*inet.Datagram, *wire.Record, *membership.Config){
		inet.DropTTL:         func(d *inet.Datagram, _ *wire.Record, _ *membership.Config) { d.TTL = 2 },
		inet.DropRouterAlert: func(d *inet.Datagram, _ *wire.Record, _ *membership.Config) { d.RouterAlert = false },
		inet.DropSource:      func(d *inet.Datagram, _ *wire.Record, _ *membership.Config) { d.Src = netip.MustParseAddr("fd00::1") },
		inet.DropMalformed:   func(d *inet.Datagram, _ *wire.Record, _ *membership.Config) { d.Fragment = true },
		inet.DropChecksum:    func(d *inet.Datagram, _ *wire.Record, _ *membership.Config) { d.Dst = d.Dst.Next() },
		inet.DropUnsupported: func(_ *inet.Datagram, r *wire.Record, _ *membership.Config) { r.Type = 12 },
		inet.DropBadAddress:  func(_ *inet.Datagram, r *wire.Record, _ *membership.Config) { r.Group = netip.MustParseAddr("fd00::1") },
		inet.DropSSMExclude:  func(_ *inet.Datagram, r *wire.Record, _ *membership.Config) { r.Group = netip.MustParseAddr("ff3e::1") },
		inet.DropVersion:     func(_ *inet.Datagram, _ *wire.Record, c *membership.Config) { c.Version = wire.V2 },
		inet.DropLimit:       func(_ *inet.Datagram, _ *wire.Record, c *membership.Config) { c.MaxGroups = 0 },
		inet.DropFiltered: func(_ *inet.Datagram, _ *wire.Record, c *membership.Config) {
			c.Groups = inet.AllowList{netip.MustParsePrefix("ff05::/16")}
		},
	} {
		config, record := membership.DefaultConfig(), wire.Record{Type: wire.IsExclude, Group: netip.MustParseAddr("ff0e::1")}
		spoil(&inet.Datagram{}, &record, &config)
		r := newRouter(inet.IPv6, config)
		d := wire.Encode(r.host(1), wire.Report{Records: []wire.Record{record}})
		spoil(&d, &record, &config)
		var want inet.Drops
		want[reason] = 1
		r.receive(d)
		if r.link.Drops != want || len(r.groups) > 0 {
			t.Errorf("%v: drops are %v, and groups %v", reason, r.link.Drops, r.groups)
		}
	}
}

// Whatever arrives, routing is told just what the records say, and all expires.
func TestAnyRecordsKeepTheStateSound(t *testing.T) {
	words := []string{"V2", "LEAVE", "500ms", "2s", "140s"}
	for kind := range recordTypes {
		for _, sources := range []string{"", "a", "b", "ab", "bc"} {
			words = append(words, kind+"("+sources+")")
		}
	}
	slices.Sort(words)
	rapid.Check(t, func(t *rapid.T) {
		config := membership.DefaultConfig()
		config.ExplicitTracking = rapid.Bool().Draw(t, "tracking")
		config.FastLeave, config.MaxSources = config.ExplicitTracking, rapid.IntRange(2, 3).Draw(t, "limit")
		r := newRouter(testkit.Family().Draw(t, "family"), config)
		for _, word := range append(rapid.SliceOfN(rapid.SampledFrom(words), 5, 60).Draw(t, "words"), "1h") {
			if d, err := time.ParseDuration(word); err == nil {
				r.run(d)
			} else {
				r.hear(rapid.IntRange(1, 3).Draw(t, "host"), word)
			}
			if want := r.impliedWants(); fmt.Sprint(r.wants) != fmt.Sprint(want) || r.link.Sources > config.MaxSources {
				t.Fatalf("after %s the state is %s, with %d sources, and routing has %v", word, r.state(), r.link.Sources, r.wants)
			}
		}
		if r.state() != "none" || r.link.Sources != 0 {
			t.Fatalf("left over: %s, %d sources", r.state(), r.link.Sources)
		}
	})
}

func (r *router) impliedWants() map[inet.Channel]engine.Want {
	wants := map[inet.Channel]engine.Want{}
	for group, g := range r.groups {
		if g.Exclude != nil {
			wants[inet.AnySource(group)] = engine.Wanted
			for _, s := range g.Exclude.Excluded {
				wants[inet.Channel{Source: s, Group: group}] = engine.Unwanted
			}
		}
		for _, s := range g.Include {
			wants[inet.Channel{Source: s, Group: group}] = engine.Wanted
		}
	}
	return wants
}

func TestCapturesReplayIntoTheRightState(t *testing.T) {
	// Checked against tshark's listing. Groups of link scope leave no state, and
	// igmpv2.pcap has two more groups, which are left and then queried.
	want := map[string]string{
		"igmpv1-v2-mixed.pcapng":    "[239.255.255.250:v2[]*] reports [1 1 0] queries [1 1 0]",
		"igmpv1.pcap":               "[224.0.1.24:v1[]* 224.0.1.60:v1[]* 239.255.255.250:v1[]* 239.255.255.254:v1[]*] reports [24 0 0] queries [3 0 0]",
		"igmpv2.pcap":               "[225.1.1.5:v2[]* 225.10.10.10:v2[]* 239.255.255.250:v2[]*] reports [0 12 0] queries [0 4 0]",
		"igmpv3-queries.pcap":       "[] reports [0 0 0] queries [0 0 6]",
		"igmpv3-query-report.pcap":  "[] reports [0 0 1] queries [0 0 1]",
		"igmpv3-query2.pcap":        "[] reports [0 0 0] queries [0 0 1]",
		"igmpv3-report2.pcap":       "[] reports [0 0 1] queries [0 0 0]",
		"mldv1-v2-reports-ndp.pcap": "[] reports [0 2 4] queries [0 0 0]",
		"mldv2-query-report.pcap":   "[] reports [0 0 3] queries [0 0 1]",
		"mldv2-report.pcap":         "[] reports [0 0 1] queries [0 0 0]",
	}
	for _, file := range slices.Concat(testkit.Captures(t, "igmp*"), testkit.Captures(t, "mld*")) {
		name, f := filepath.Base(file), inet.IPv4
		if strings.HasPrefix(name, "mld") {
			f = inet.IPv6
		}
		r, frames := newRouter(f, membership.DefaultConfig()), testkit.Frames(t, file)
		for n, frame := range frames {
			r.run(min(frame.Timestamp.Sub(frames[max(n-1, 0)].Timestamp), time.Minute))
			if d, err := frame.Datagram(); err == nil && wire.Carries(d) {
				r.receive(d)
			}
		}
		var groups []string
		for _, group := range addrset.Keys(r.groups) {
			g := r.groups[group]
			groups = append(groups, fmt.Sprintf("%v:v%d%v%v", group, g.Version, g.Include, map[bool]string{true: "*"}[g.Exclude != nil]))
		}
		if got := fmt.Sprint(groups, " reports ", r.link.Reports[1:], " queries ", r.link.QueriesReceived[1:]); want[name] != "" && got != want[name] {
			t.Errorf("%s: got %s, drops %v", name, got, r.link.Drops)
		}
	}
}
