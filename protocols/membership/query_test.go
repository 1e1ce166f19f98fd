package membership_test

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// What each field of another router's query does, in IGMP and in MLD.

func inBothFamilies(t *testing.T, name string, config membership.Config, test func(*testing.T, *router)) {
	t.Helper()
	for f := range inet.Families {
		t.Run(name+"/"+f.String(), func(t *testing.T) { test(t, newRouter(f, config)) })
	}
}

func (r *router) hearQuery(from int, q wire.Query) { r.receive(wire.Encode(r.host(from), q)) }

func (r *router) generalQuery() wire.Query {
	return wire.Query{Version: wire.V3, Group: r.family.Zero(), MaxResponse: 10 * time.Second}
}

// This is the table of §6.6.1.
func TestASpecificQueryLowersTimersUnlessItHasTheSFlag(t *testing.T) {
	const all = "=IN(ab)EX(cd,)"
	for _, c := range []struct {
		name, sources string
		edit          func(*wire.Query)
		then          string
	}{
		{"Q(G)", "", func(*wire.Query) {}, "1999ms " + all + " 1ms =IN(ab)"},
		{"Q(G,A)", "ace", func(*wire.Query) {}, "1999ms " + all + " 1ms =IN(b)EX(d,c)"},
		{"Q(G) with S", "", func(q *wire.Query) { q.Suppress = true }, "269s " + all},
		{"Q(G,A) with S", "ac", func(q *wire.Query) { q.Suppress = true }, "269s " + all},
		{"another group", "", func(q *wire.Query) { q.Group = q.Group.Next() }, "269s " + all},
		{"a longer response time", "", func(q *wire.Query) { q.MaxResponse = 5 * time.Second }, "9999ms " + all + " 1ms =IN(ab)"},
		{"a shorter one than ours", "a", func(q *wire.Query) { q.MaxResponse = 100 * time.Millisecond }, "1999ms " + all + " 1ms =IN(b)EX(cd,)"},
		{"one longer than the timers", "", func(q *wire.Query) { q.MaxResponse = 200 * time.Second }, "270s =none"},
		{"an older version", "", func(q *wire.Query) { q.Version = wire.V2 }, "1999ms " + all + " 1ms =IN(ab)"},
	} {
		inBothFamilies(t, c.name, membership.DefaultConfig(), func(t *testing.T, r *router) {
			r.play(t, "IS_IN(ab) IS_EX() ALLOWEX(cd) "+all)
			q := wire.Query{Version: wire.V3, Group: r.group, MaxResponse: time.Second}
			for _, letter := range c.sources {
				q.Sources = append(q.Sources, r.source(letter))
			}
			c.edit(&q)
			r.hearQuery(1, q)
			r.play(t, c.then+" ?")
		})
	}
}

func TestAnOlderQueryAsksAboutTheMappedSources(t *testing.T) {
	inBothFamilies(t, "", membership.DefaultConfig(), func(t *testing.T, r *router) {
		r.SetSSM(r.now, membership.SSM{Mappings: []membership.Mapping{{Groups: inet.Ranges{{Prefix: r.family.AllGroups()}}, Source: r.source('a')}}})
		r.play(t, "V2 IS_IN(b) =IN(ab)")
		r.hearQuery(1, wire.Query{Version: wire.V2, Group: r.group, MaxResponse: time.Second})
		r.play(t, "2s =IN(b)")
	})
}

// This is §6.6.2. The router under test is host 100.
func TestWhichQueriesWinTheElection(t *testing.T) {
	for _, c := range []struct {
		name          string
		from, querier int
		edit          func(*router, *wire.Query)
	}{
		{"a lower address", 1, 1, func(*router, *wire.Query) {}},
		{"a higher address", 200, 100, func(*router, *wire.Query) {}},
		{"the S flag", 1, 1, func(_ *router, q *wire.Query) { q.Suppress = true }},
		{"an older version", 1, 1, func(_ *router, q *wire.Query) { q.Version = wire.V2 }},
		{"a specific query", 1, 100, func(r *router, q *wire.Query) { q.Group = r.group }},
	} {
		inBothFamilies(t, c.name, membership.DefaultConfig(), func(t *testing.T, r *router) {
			q := r.generalQuery()
			c.edit(r, &q)
			r.hearQuery(c.from, q)
			r.run(time.Minute)
			if queries := len(r.general) > 1; r.link.Querier != r.host(c.querier) || queries != (c.querier == 100) {
				t.Errorf("the querier is %v, and we sent %d queries", r.link.Querier, len(r.general))
			}
			if mismatch := q.Version != wire.V3; (r.complaints > 0) != mismatch || r.link.QueriesReceived[q.Version] != 1 {
				t.Errorf("%d complaints, and the counts are %v", r.complaints, r.link.QueriesReceived)
			}
		})
	}
}

func TestASnoopingSwitchIsNeverTheQuerier(t *testing.T) {
	inBothFamilies(t, "", membership.DefaultConfig(), func(t *testing.T, r *router) {
		r.receive(wire.Encode(r.family.Zero(), r.generalQuery()))
		if r.link.Querier != r.host(100) || r.link.Drops != (inet.Drops{}) {
			t.Errorf("the querier is %v, and the drops %v", r.link.Querier, r.link.Drops)
		}
	})
}

// The Group Membership Interval is QRV × QQI + 20 s, and ours are 2 and 125 s.
func TestTheQueriersVariablesAreAdoptedUnlessZero(t *testing.T) {
	for _, c := range []struct {
		name       string
		robustness uint8
		interval   time.Duration
		then       string
	}{
		{"both", 3, 10 * time.Second, "49s =IN(a) 1s =none"},
		{"QRV", 3, 0, "394s =IN(a) 1s =none"},
		{"QQIC", 0, 10 * time.Second, "39s =IN(a) 1s =none"},
		{"neither", 0, 0, "269s =IN(a) 1s =none"},
	} {
		inBothFamilies(t, c.name, membership.DefaultConfig(), func(t *testing.T, r *router) {
			q := r.generalQuery()
			q.Robustness, q.Interval = c.robustness, c.interval
			r.hearQuery(1, q)
			q.Robustness, q.Interval = 7, time.Second
			r.hearQuery(50, q) // lower than we are, but not the querier
			r.play(t, "IS_IN(a) "+c.then)
		})
	}
}

func TestOurQueriesCarryTheSettings(t *testing.T) {
	config := membership.DefaultConfig()
	config.Robustness, config.QueryInterval = 3, time.Minute
	config.ResponseInterval, config.LastMemberInterval = 4*time.Second, 300*time.Millisecond
	inBothFamilies(t, "", config, func(t *testing.T, r *router) {
		r.play(t, "IS_IN(a) BLOCK(a)")
		want := []wire.Query{
			{Version: wire.V3, Robustness: 3, Interval: time.Minute, Group: r.family.Zero(), MaxResponse: 4 * time.Second},
			{Version: wire.V3, Robustness: 3, Interval: time.Minute, Group: r.group, MaxResponse: 300 * time.Millisecond, Sources: []netip.Addr{r.source('a')}},
		}
		if got := slices.Concat(r.general, r.queries); !reflect.DeepEqual(got, want) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	})
}

// One bad part of a report must not cost the host the rest.
func TestTheUsablePartsOfAReportCount(t *testing.T) {
	inBothFamilies(t, "", membership.DefaultConfig(), func(t *testing.T, r *router) {
		linkLocal := netip.MustParseAddr([]string{"224.0.0.251", "ff02::fb"}[r.family])
		r.receive(wire.Encode(r.host(1), wire.Report{Records: []wire.Record{
			{Type: 99, Group: r.group, Sources: []netip.Addr{r.source('x')}},
			{Type: wire.IsExclude, Group: linkLocal},
			{Type: wire.Allow, Group: r.group, Sources: []netip.Addr{r.source('c')}, Aux: []byte("abcdefgh")},
			{Type: wire.IsInclude, Group: r.group, Sources: []netip.Addr{r.source('b'), r.group, r.source('a'), r.source('b')}},
		}}))
		r.play(t, "=IN(abc)")
		want := inet.Drops{inet.DropUnsupported: 1, inet.DropBadAddress: 1}
		if r.link.Drops != want || len(r.groups) != 1 || r.groups[r.group].Reporter != r.host(1) {
			t.Errorf("drops are %v, and groups %v", r.link.Drops, r.groups)
		}
	})
}

// IGMP accepts it (§4.2.14) and MLD does not (RFC 9777 §5.2.14).
func TestAReportFromAHostWithNoAddress(t *testing.T) {
	inBothFamilies(t, "", membership.DefaultConfig(), func(t *testing.T, r *router) {
		r.receive(wire.Encode(r.family.Zero(), wire.Report{Records: []wire.Record{{Type: wire.IsExclude, Group: r.group}}}))
		r.play(t, []string{inet.IPv4: "=IN()EX(,)", inet.IPv6: "=none"}[r.family])
	})
}

func TestIGMPNeedsRouterAlertOnlyIfThatIsSet(t *testing.T) {
	for need, want := range map[bool]string{false: "=IN()EX(,)", true: "=none"} {
		config := membership.DefaultConfig()
		config.NeedAlert = need
		r := newRouter(inet.IPv4, config)
		d := wire.Encode(r.host(1), wire.OldReport{Version: wire.V2, Group: r.group})
		d.RouterAlert = false
		r.receive(d)
		r.play(t, want)
	}
}
