package autorp_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	addr, prefix = netip.MustParseAddr, netip.MustParsePrefix
	self         = addr("192.0.2.100")
	origin       = autorp.Origin{Addr: self, Interval: time.Minute, Scope: 16}
)

// routes is a kernel in which an address is reached by the link a, unless it says otherwise.
type routes map[netip.Addr]engine.Path

func (r routes) Track(to netip.Addr) engine.Path {
	if path, special := r[to]; special {
		return path
	}
	return engine.Path{Hops: []engine.Hop{{Interface: "a"}}}
}

func (routes) Untrack(netip.Addr) {}

func (routes) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

// A router has neighbours on the links a, b and c, and none on d.
type router struct {
	*autorp.Engine

	tb      testing.TB
	now     engine.Instant
	routes  routes
	entries map[autorp.Key]autorp.Entry
	global  autorp.GlobalState
	packets []engine.Packet
	times   []engine.Instant // of those
	stops   forwarding.Stops
	told    []autorp.Mapping // to PIM
}

func newRouter(tb testing.TB, config autorp.Config) *router {
	tb.Helper()
	r := &router{tb: tb, routes: routes{self: {Local: true}}, entries: map[autorp.Key]autorp.Entry{}}
	r.Engine = autorp.New(r.routes)
	r.SetAddresses(0, map[netip.Addr]bool{self: true})
	for n, name := range []string{"d", "a", "b", "c"} {
		r.bound(name, forwarding.Boundary{})
		r.SetNeighbors(0, name, n)
	}
	r.configure(config)
	return r
}

func (r *router) configure(config autorp.Config) {
	r.SetConfig(r.now, config)
	r.flush()
}

func (r *router) bound(name string, b forwarding.Boundary) {
	r.SetInterface(r.now, engine.Link{Name: name, MTU: 1500}, autorp.InterfaceConfig{Boundary: b})
	r.flush()
}

func (r *router) flush() {
	out := r.Flush()
	for _, p := range out.Packets {
		r.packets = append(r.packets, p)
		r.times = append(r.times, r.now)
	}
	for _, stop := range out.Stops {
		r.stops.Count(stop)
	}
	for _, c := range out.Entries {
		delete(r.entries, c.Key)
		if c.State != nil {
			r.entries[c.Key] = c.State.Memo()
		}
	}
	if out.Global != nil {
		r.global = *out.Global
	}
	if out.MappingsChanged {
		r.told = r.Mappings()
	}
}

func (r *router) run(d time.Duration) {
	end := r.now.Add(d)
	for r.Deadline() <= end {
		r.now = max(r.now, r.Deadline())
		r.Advance(r.now)
		r.flush()
	}
	r.now = end
}

// parseRanges reads prefixes, of which the negative ones begin with "!".
func parseRanges(text string) (ranges []wire.Range) {
	for word := range strings.FieldsSeq(text) {
		groups, negative := strings.CutPrefix(word, "!")
		ranges = append(ranges, wire.Range{Groups: prefix(groups), Negative: negative})
	}
	return ranges
}

// message has RPs of the form "192.0.2.1 239.0.0.0/8 !239.1.0.0/16".
func message(t wire.Type, hold time.Duration, rps ...string) wire.Message {
	m := wire.Message{Type: t, HoldTime: hold}
	for _, text := range rps {
		rp, ranges, _ := strings.Cut(text, " ")
		m.RPs = append(m.RPs, wire.RP{Addr: addr(rp), Version: wire.PIMv2, Ranges: parseRanges(ranges)})
	}
	return m
}

func (r *router) hear(link string, d inet.Datagram) {
	r.Receive(r.now, link, d)
	r.flush()
}

func (r *router) hearMapping(agent string, hold time.Duration, rps ...string) {
	r.hear("a", wire.Encode(addr(agent), 9, message(wire.Mapping, hold, rps...)))
}

func (r *router) hearAnnouncement(hold time.Duration, rp string) {
	m := message(wire.Announcement, hold, rp)
	r.hear("a", wire.Encode(m.RPs[0].Addr, 9, m))
}

func describe(rp netip.Addr, ranges ...wire.Range) string {
	text := rp.String()
	for _, r := range ranges {
		text += map[bool]string{false: " ", true: " !"}[r.Negative] + r.Groups.String()
	}
	return text
}

func (r *router) wantMappings(want ...string) {
	r.tb.Helper()
	var got []string
	for _, m := range r.told {
		got = append(got, describe(m.RP, m.Range))
	}
	if !slices.Equal(got, want) {
		r.tb.Errorf("PIM has %q, want %q", got, want)
	}
}

// wantSent checks the messages of a type that went out on some links since it was last called.
func (r *router) wantSent(t wire.Type, links string, want ...string) {
	r.tb.Helper()
	var got []string
	for _, p := range r.packets {
		m, err := wire.Decode(p.Datagram)
		testkit.Must(r.tb, err)
		if m.Type != t || !strings.Contains(links, p.Interface) {
			continue
		}
		text := fmt.Sprintf("%s ttl %d hold %.0f", p.Interface, p.TTL, m.HoldTime.Seconds())
		for _, rp := range m.RPs {
			text += ", " + describe(rp.Addr, rp.Ranges...)
		}
		got = append(got, text)
	}
	r.packets, r.times = nil, nil
	got = slices.Compact(got)
	if !slices.Equal(got, want) {
		r.tb.Errorf("sent %q, want %q", got, want)
	}
}

func (r *router) wantDrops(reason inet.Drop, want uint64) {
	r.tb.Helper()
	if got := r.global.Drops[reason]; got != want {
		r.tb.Errorf("%d drops for %q, want %d", got, reason, want)
	}
}

// manyRanges returns some ranges of one group each.
func manyRanges(from, count int) (text string) {
	for n := from; n < from+count; n++ {
		text += fmt.Sprintf(" 239.1.%d.%d/32", n/256, n%256)
	}
	return text
}
