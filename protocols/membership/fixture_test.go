package membership_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A router is an engine with one link and one group, whose sources are letters.
type router struct {
	*membership.Engine

	family  inet.Family
	group   netip.Addr
	now     engine.Instant
	link    membership.InterfaceState
	groups  map[netip.Addr]*membership.GroupState
	wants   map[inet.Channel]engine.Want
	queries []wire.Query // the specific ones
	general []wire.Query

	complaints int
}

func newRouter(f inet.Family, config membership.Config) *router {
	r := &router{
		Engine: membership.New(f), family: f, group: netip.MustParseAddr([]string{"239.1.1.1", "ff0e::1"}[f]),
		groups: map[netip.Addr]*membership.GroupState{}, wants: map[inet.Channel]engine.Want{},
	}
	r.SetInterface(0, engine.Link{Name: "lan", MTU: 1500, Addr: r.host(100)}, config)
	r.flush()
	return r
}

func (r *router) host(n int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprint([]string{"10.0.0.", "fe80::"}[r.family], n))
}

func (r *router) source(letter rune) netip.Addr {
	a := netip.MustParseAddr([]string{"10.9.9.0", "fd00::"}[r.family]).AsSlice()
	a[len(a)-1] = byte(letter)
	source, _ := netip.AddrFromSlice(a)
	return source
}

func letters(sources []netip.Addr) string {
	var text []byte
	for _, s := range sources {
		text = append(text, s.As16()[15])
	}
	return string(text)
}

func (r *router) flush() {
	out := r.Flush()
	r.complaints += len(out.Complaints)
	for _, c := range out.Groups {
		r.groups[c.Key.Group] = c.State
		if c.State == nil {
			delete(r.groups, c.Key.Group)
		}
	}
	for _, c := range out.Interfaces {
		if c.State != nil {
			r.link = *c.State
		}
	}
	for _, in := range out.Interests {
		r.wants[in.Channel] = in.Want
		if in.Want == engine.Indifferent {
			delete(r.wants, in.Channel)
		}
	}
	for _, p := range out.Packets {
		m, _ := wire.Decode(p.Datagram)
		if q, _ := m.(wire.Query); q.Group.IsUnspecified() {
			r.general = append(r.general, q)
		} else {
			r.queries = append(r.queries, q)
		}
	}
}

func (r *router) run(d time.Duration) {
	for end := r.now.Add(d); r.now < end; r.flush() {
		r.now = max(r.now, min(end, r.Deadline()))
		r.Advance(r.now)
	}
}

func (r *router) receive(d inet.Datagram) {
	r.Receive(r.now, "lan", d)
	r.flush()
}

var recordTypes = map[string]wire.RecordType{
	"IS_IN": wire.IsInclude, "IS_EX": wire.IsExclude, "TO_IN": wire.ToInclude, "TO_EX": wire.ToExclude, "ALLOW": wire.Allow, "BLOCK": wire.Block,
	"DELEX": wire.DeleteExclude, "ALLOWIN": wire.AllowInclude, "BLOCKIN": wire.BlockInclude, "ALLOWEX": wire.AllowExclude, "BLOCKEX": wire.BlockExclude,
}

// hear takes a report such as "IS_IN(ab)+IS_EX()", each from a new host, or an
// older message: V1, V2 or LEAVE.
func (r *router) hear(from int, text string) {
	m := map[string]wire.Message{
		"V1": wire.OldReport{Version: wire.V1, Group: r.group}, "V2": wire.OldReport{Version: wire.V2, Group: r.group}, "LEAVE": wire.Leave{Group: r.group},
	}[text]
	if m == nil {
		var report wire.Report
		for one := range strings.SplitSeq(text, "+") {
			kind, sources, _ := strings.Cut(strings.TrimSuffix(one, ")"), "(")
			record := wire.Record{Type: recordTypes[kind], Group: r.group}
			for _, letter := range sources {
				record.Sources = append(record.Sources, r.source(letter))
			}
			report.Records = append(report.Records, record)
		}
		m = report
	}
	r.receive(wire.Encode(r.host(from), m))
}

// state describes the group as "IN(ab) EX(c,d)", in the notation of the table.
func (r *router) state() string {
	g := r.groups[r.group]
	if g == nil {
		return "none"
	}
	text := "IN(" + letters(g.Include) + ")"
	if g.Exclude != nil {
		text += "EX(" + letters(g.Exclude.Requested) + "," + letters(g.Exclude.Excluded) + ")"
	}
	return text
}

// takeQueries describes those sent since it was last called, as "Q(ab)Q()".
// A query with the S flag is "S(ab)".
func (r *router) takeQueries() string {
	var text strings.Builder
	for _, q := range r.queries {
		text.WriteString(map[bool]string{false: "Q(", true: "S("}[q.Suppress] + letters(q.Sources) + ")")
	}
	r.queries = nil
	return text.String()
}

// play takes words: a report, a time to let pass, "=STATE" or "?QUERIES".
func (r *router) play(t *testing.T, script string) {
	t.Helper()
	for n, word := range strings.Fields(script) {
		got := word
		switch d, err := time.ParseDuration(word); {
		case err == nil:
			r.run(d)
		case word[0] == '=':
			got = "=" + r.state()
		case word[0] == '?':
			got = "?" + r.takeQueries()
		default:
			r.hear(1+n, word)
		}
		if got != word {
			t.Fatalf("%v, word %d of %q: got %s", r.family, n+1, script, got)
		}
	}
}
