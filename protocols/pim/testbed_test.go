package pim_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A testbed is one engine, router 2, among neighbours that say only what a test has them say.
// It has routers 1 and 3 on each of its links, and its unicast routes go by router 1 on "up".
type testbed struct {
	*pim.Engine
	extras

	t       *testing.T
	config  pim.Config
	now     engine.Instant
	packets uint64

	entries map[inet.Channel]*forwarding.Entry
	routes  map[inet.Channel]*pim.RouteState
	sent    []string // all but Hellos
	drops   []error
	largest int // the most routes that one flush has changed
	goodbye int // how many messages were sent before the last goodbye
}

var (
	rp         = netip.MustParseAddr("192.0.2.100")
	anyGroup   = inet.AnySource(netip.MustParseAddr("239.1.1.1"))
	inGroup    = inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: anyGroup.Group}
	ssmChannel = inet.Channel{Source: inGroup.Source, Group: netip.MustParseAddr("232.0.0.0")}

	// The entries of a Join/Prune message.
	starG      = wire.Source{Addr: rp, Wildcard: true, RPT: true}
	sourceG    = wire.Source{Addr: inGroup.Source}
	sourceGRPT = wire.Source{Addr: inGroup.Source, RPT: true}
)

func via(name string, gateway byte) engine.Path {
	return engine.Path{Cost: 10, Hops: []engine.Hop{{Interface: name, Gateway: router(gateway)}}}
}

func newTestbed(t *testing.T, configure func(*pim.Config)) *testbed {
	b := &testbed{t: t, extras: newExtras(), config: pim.DefaultConfig(inet.IPv4), entries: map[inet.Channel]*forwarding.Entry{}, routes: map[inet.Channel]*pim.RouteState{}}
	b.Engine = pim.New(inet.IPv4, b, rand.New(rand.NewPCG(1, 1)))
	b.config.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{netip.MustParsePrefix("239.0.0.0/8")}}}
	b.config.SPT = []pim.SPTPolicy{{Groups: inet.IPv4.AllGroups(), Never: true}}
	b.set(configure)
	for _, name := range []string{"up", "other", "down"} {
		b.setInterface(name, func(*pim.InterfaceConfig) {})
		b.hello(name, 1, 1)
		b.hello(name, 3, 1)
	}
	b.run(time.Second)
	return b
}

func sparse(*pim.Config) {}

func (b *testbed) Track(netip.Addr) engine.Path      { return via("up", 1) }
func (b *testbed) Untrack(netip.Addr)                {}
func (b *testbed) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{Packets: b.packets} }

func (b *testbed) set(edit func(*pim.Config)) {
	edit(&b.config)
	b.SetConfig(b.now, b.config)
	b.flush()
}

func (b *testbed) setInterface(name string, edit func(*pim.InterfaceConfig)) {
	config := pim.DefaultInterfaceConfig()
	config.DRPriority = 9
	edit(&config)
	b.SetInterface(b.now, engine.Link{Name: name, MTU: 1500, Addr: router(2)}, config)
	b.flush()
}

func (b *testbed) receive(name string, from byte, m wire.Message) {
	b.Receive(b.now, name, wire.Encode(router(from), m))
	b.flush()
}

func (b *testbed) hello(name string, from byte, generation uint32) {
	b.receive(name, from, wire.Hello{HoldTime: wire.Forever, GenerationID: &generation, DRPriority: new(uint32(1))})
}

func joinPrune(to byte, group netip.Addr, joins, prunes []wire.Source) wire.JoinPrune {
	set := wire.GroupSet{Group: netip.PrefixFrom(group, 32), Joins: joins, Prunes: prunes}
	return wire.JoinPrune{Upstream: router(to), HoldTime: 210 * time.Second, Groups: []wire.GroupSet{set}}
}

func join(to byte, s ...wire.Source) wire.JoinPrune  { return joinPrune(to, anyGroup.Group, s, nil) }
func prune(to byte, s ...wire.Source) wire.JoinPrune { return joinPrune(to, anyGroup.Group, nil, s) }

func (b *testbed) listen(c inet.Channel, want engine.Want) {
	b.SetInterests(b.now, []engine.Interest{{Interface: "down", Channel: c, Want: want}})
	b.flush()
}

func (b *testbed) data(name string) {
	b.packets++
	b.Data(b.now, name, inGroup)
	b.flush()
}

func (b *testbed) reroute(addr netip.Addr, path engine.Path) {
	b.SetPath(b.now, addr, path)
	b.flush()
}

func (b *testbed) run(d time.Duration) {
	end := b.now.Add(d)
	for b.Deadline() <= end {
		b.now = max(b.now, b.Deadline())
		b.Advance(b.now)
		b.flush()
	}
	b.now = end
}

func (b *testbed) flush() {
	out := b.Flush()
	b.apply(out.Extras)
	apply(b.entries, out.Entries)
	apply(b.routes, out.Routes)
	b.largest = max(b.largest, len(out.Routes))
	for _, c := range out.Complaints {
		b.drops = append(b.drops, c.Err)
	}
	for _, p := range out.Packets {
		m, _ := wire.Decode(p.Datagram)
		switch m := m.(type) {
		case wire.Hello:
			if m.HoldTime == 0 {
				b.goodbye = len(b.sent)
			}
		case wire.JoinPrune:
			b.logEntries(p.Interface, "Join", m)
		case wire.Graft:
			b.logEntries(p.Interface, "Graft", wire.JoinPrune(m))
		default:
			b.sent = append(b.sent, fmt.Sprintf("%s: %T", p.Interface, m))
		}
	}
}

func (b *testbed) logEntries(name, verb string, m wire.JoinPrune) {
	log := func(verb string, sources []wire.Source) {
		for _, s := range sources {
			kind := map[[2]bool]string{{true, true}: "*,G", {false, true}: "S,G,rpt", {}: "S,G"}[[2]bool{s.Wildcard, s.RPT}]
			b.sent = append(b.sent, fmt.Sprintf("%s: %s(%s) to %d", name, verb, kind, m.Upstream.As4()[3]))
		}
	}
	for _, set := range m.Groups {
		log(verb, set.Joins)
		log("Prune", set.Prunes)
	}
}

func (b *testbed) expectSent(want string) {
	b.t.Helper()
	if got := strings.Join(b.sent, "; "); got != want {
		b.t.Errorf("it sent %q, want %q", got, want)
	}
	b.sent = nil
}

func (b *testbed) forwards(c inet.Channel, name string) bool {
	return b.entries[c] != nil && slices.Contains(b.entries[c].Outgoing, name)
}

func (b *testbed) expectForwarding(c inet.Channel, name string, want bool) {
	b.t.Helper()
	if b.forwards(c, name) != want {
		b.t.Errorf("%v has %+v, want %s in it: %v", c, b.entries[c], name, want)
	}
}
