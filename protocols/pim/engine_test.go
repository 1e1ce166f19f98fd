package pim_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A torment is an engine among neighbours that obey no protocol.
type torment struct {
	*pim.Engine
	extras

	t       *rapid.T
	now     engine.Instant
	tracked map[netip.Addr]bool
	routes  map[inet.Channel]*pim.RouteState
	links   map[string]*pim.InterfaceState
	packets uint64
}

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

var (
	links   = []string{"a", "b", "c"}
	groups  = []netip.Addr{netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("232.1.1.1")}
	distant = []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}
)

func pick[T any](t *rapid.T, from ...T) T { return rapid.SampledFrom(from).Draw(t, "pick") }

func (x *torment) flag() bool { return pick(x.t, false, true) }

func (x *torment) Track(a netip.Addr) engine.Path {
	x.tracked[a] = true
	return x.path()
}

func (x *torment) Untrack(a netip.Addr) { delete(x.tracked, a) }
func (x *torment) Traffic(inet.Channel) inet.Traffic {
	return inet.Traffic{Packets: x.packets, Octets: x.packets}
}

func (x *torment) path() engine.Path {
	path := engine.Path{Cost: pick[uint32](x.t, 1, 9), Local: pick(x.t, false, false, false, false, true)}
	for range pick(x.t, 1, 1, 2, 0) {
		path.Hops = append(path.Hops, engine.Hop{Interface: pick(x.t, links...), Gateway: pick(x.t, router(1), router(1), router(3), netip.Addr{})})
	}
	return path
}

func (x *torment) channel() inet.Channel {
	return inet.Channel{Source: pick(x.t, distant...), Group: pick(x.t, groups[0], groups[0], groups[1])}
}

var extensions = wire.Extensions{LHR: 61, QoS: 62, Failure: wire.DefaultFailureType}.Option(65101)

func (x *torment) message() wire.Message {
	c, hold := x.channel(), pick(x.t, time.Hour, time.Hour, time.Second, 0)
	source := wire.Source{Addr: c.Source, Wildcard: x.flag(), RPT: x.flag()}
	if x.flag() {
		list := wire.LHRs{Op: pick(x.t, wire.Add, wire.Add, wire.Remove, wire.Span, wire.Check, wire.Resend), Addrs: distant[:pick(x.t, 1, 2)], Important: x.flag(), First: x.flag()}
		needs := wire.Needs{Request: qos.Request{Min: 10, Notify: true, Continue: x.flag()}}
		source.Attributes = append(list.Attributes(61, inet.IPv4), needs.Attribute(62, inet.IPv4), wire.Attribute{Type: 7, Transitive: true})[:pick(x.t, 1, 2, 3)]
	}
	set := wire.GroupSet{Group: netip.PrefixFrom(c.Group, 32), Joins: []wire.Source{source}}
	if x.flag() {
		set.Joins, set.Prunes = pick(x.t, nil, []wire.Source{{Addr: distant[0], Wildcard: true, RPT: true}}), set.Joins
	}
	rp, all := wire.RP{Addr: c.Source, HoldTime: hold}, wire.Range{Groups: inet.IPv4.AllGroups(), Scoped: x.flag()}
	joinPrune := wire.JoinPrune{Upstream: pick(x.t, router(2), router(2), router(1)), HoldTime: hold, Groups: []wire.GroupSet{set}}
	return pick[wire.Message](x.t, joinPrune, joinPrune, joinPrune,
		wire.Hello{HoldTime: hold, GenerationID: new(pick[uint32](x.t, 1, 1, 2)), JoinAttributes: x.flag(), Others: []wire.Option{extensions, wire.DROption(37, router(pick[byte](x.t, 1, 2, 3)))}},
		wire.Assert{Group: c.Group, Source: c.Source, Metric: pick(x.t, wire.Metric{Cost: 5}, wire.Metric{RPT: true, Cost: 5}, wire.InfiniteMetric())},
		wire.Register{Packet: wire.NullRegister(c).Packet, Null: x.flag()},
		wire.RegisterStop{Group: c.Group, Source: pick(x.t, c.Source, inet.IPv4.Zero())},
		wire.Bootstrap{NoForward: x.flag(), Priority: pick[uint8](x.t, 0, 9), BSR: c.Source, Ranges: []wire.RangeRPs{{Range: all, Total: 1, RPs: []wire.RP{rp}}}},
		wire.CandidateRP{RP: rp},
		wire.Graft(joinPrune), wire.GraftAck(joinPrune),
		wire.StateRefresh{Group: c.Group, Source: c.Source, Originator: c.Source, MaskLen: 32, TTL: 9, Pruned: x.flag()},
		wire.Election{Step: pick(x.t, wire.Offer, wire.Winner, wire.Backoff, wire.Pass), RP: distant[0], Target: router(pick[byte](x.t, 2, 3))})
}

func (x *torment) configure() {
	config, all := pim.DefaultConfig(inet.IPv4), inet.IPv4.AllGroups()
	config.MakeBeforeBreak = pick(x.t, true, true, false)
	config.StaticRPs = []pim.StaticRP{{Addr: pick(x.t, distant[0], distant[0], distant[1]), Groups: []netip.Prefix{all}, Anycast: pick(x.t, nil, distant[1:])}}
	config.StaticRPs[0].Bidir = pick(x.t, false, false, false, true)
	config.StaticRPs = pick(x.t, config.StaticRPs, config.StaticRPs, nil)
	config.Proxied = pick(x.t, nil, nil, nil, inet.Ranges{{Prefix: netip.PrefixFrom(groups[0], 32)}})
	config.SPT = pick(x.t, nil, []pim.SPTPolicy{{Groups: all, Never: true}}, []pim.SPTPolicy{{Groups: all, Threshold: 1}})
	config.LiveLive = pick(x.t, nil, []pim.LivePolicy{{Groups: all, Spare: engine.Hop{Interface: "c"}}})
	config.CandidateBSR = pim.CandidateBSR{Addr: pick(x.t, distant...), Priority: 5, Interval: time.Minute}
	config.CandidateRP = pim.CandidateRP{Addr: pick(x.t, distant...), Groups: []netip.Prefix{all}, Interval: time.Minute}
	config.LHR.Enabled, config.LHR.Checkpoint, config.LHR.Max = pick(x.t, true, true, false), pick(x.t, time.Minute, 0), pick(x.t, 100, 2)
	config.QoS.Enabled, config.QoS.Links = pick(x.t, true, true, false), map[string]pim.LinkQoS{"a": {Reservable: 15}}
	config.QoS.Allowed, config.QoS.Policies = inet.AllowList{netip.MustParsePrefix("0.0.0.0/0")}, pick(x.t, nil, []pim.QoSPolicy{{Groups: all, Request: qos.Request{Min: 10}}})
	x.SetConfig(x.now, config)
	x.SetAddresses(x.now, map[netip.Addr]bool{distant[0]: x.flag(), distant[1]: x.flag()})
}

func (x *torment) setLink(name string, up bool) {
	config, link := pim.DefaultInterfaceConfig(), engine.Link{Name: name, MTU: 1500}
	config.StickyDR, config.WaitTime = x.flag(), time.Second
	config.Dense = x.flag()
	if up {
		link.Addr = router(2)
	}
	x.SetInterface(x.now, link, config)
	x.Receive(x.now, name, wire.Encode(router(1), wire.Hello{HoldTime: time.Hour, GenerationID: new(uint32(1)), JoinAttributes: true, Others: []wire.Option{extensions}}))
}

func (x *torment) step() {
	link := pick(x.t, links...)
	switch rapid.IntRange(0, 15).Draw(x.t, "step") {
	case 0, 1, 2:
		c := x.channel()
		x.SetInterests(x.now, []engine.Interest{{Interface: link, Channel: pick(x.t, c, inet.AnySource(c.Group)), Want: pick(x.t, engine.Wanted, engine.Wanted, engine.Unwanted, engine.Indifferent)}})
	case 3, 4, 5:
		c := x.channel()
		x.packets++
		x.Data(x.now, link, c)
		x.Encapsulate(x.now, link, wire.NullRegister(c).Packet)
	case 6, 7, 8:
		x.Receive(x.now, link, wire.Encode(pick(x.t, router(1), router(1), router(3)), x.message()))
	case 9:
		x.ReceiveUnicast(x.now, wire.EncodeTo(pick(x.t, distant...), distant[0], x.message()))
	case 10, 11:
		x.SetPath(x.now, pick(x.t, distant...), x.path())
	case 12:
		x.setLink(link, x.flag())
	case 13:
		pick(x.t, x.configure, func() { x.RemoveInterfaces(x.now, link) })()
	default: // a late engine runs many timers at once
		x.now = x.now.Add(pick(x.t, 200*time.Millisecond, 200*time.Millisecond, 6*time.Second, 100*time.Second))
		x.Advance(x.now)
	}
}

func (x *torment) flush() {
	out := x.Flush()
	x.apply(out.Extras)
	apply(x.routes, out.Routes)
	apply(x.links, out.Interfaces)
	for c, r := range x.routes {
		if r.Switch.Phase != 0 && r.Switch.Interface == r.Incoming && r.Incoming != "" {
			x.t.Fatalf("%v merges an interface with itself: %+v", c, r)
		}
		if !x.Busy() && x.isStale(r) {
			x.t.Fatalf("%v names an interface or a neighbour that is gone: %+v", c, r)
		}
	}
}

func (x *torment) isStale(r *pim.RouteState) bool {
	lacks := func(name string, addr netip.Addr) bool {
		link := x.links[name]
		return link == nil || addr.IsValid() && !slices.ContainsFunc(link.Neighbors, func(n pim.NeighborState) bool { return n.Addr == addr })
	}
	for _, d := range r.Downstream {
		if lacks(d.Interface, netip.Addr{}) || d.Assert == pim.AssertLoser && lacks(d.Interface, d.AssertWinner) {
			return true
		}
		if d.Joined && len(x.links[d.Interface].Neighbors) == 0 {
			return true
		}
	}
	return r.Upstream == pim.Joined && r.SPTBit && lacks(r.Incoming, r.Neighbor)
}

// No order of events makes the engine panic, miss a route in a sweep, or keep anything once it is stopped.
func TestAnyEventsLeaveNothingBehind(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x := &torment{t: t, extras: newExtras(), tracked: map[netip.Addr]bool{}, routes: map[inet.Channel]*pim.RouteState{}, links: map[string]*pim.InterfaceState{}}
		x.Engine = pim.New(inet.IPv4, x, rand.New(rand.NewPCG(1, 1)))
		x.SetSlice(pick(t, 1, 1, 3, 1000)) // with a small one, events come between a sweep's steps
		budget := qos.Budget{}
		x.ShareBudget(budget)
		x.configure()
		for _, name := range links {
			x.setLink(name, true)
		}
		for range rapid.IntRange(20, 200).Draw(t, "steps") {
			x.step()
			if x.flag() {
				x.flush()
			}
		}
		x.SetConfig(x.now, pim.DefaultConfig(inet.IPv4))
		x.RemoveInterfaces(x.now, links...)
		x.Reset(x.now, nil)
		x.flush()
		for x.Busy() {
			x.Advance(x.now)
			x.flush()
		}
		if len(x.routes)+len(x.tracked) > 0 || x.Deadline() != engine.Never {
			t.Fatalf("left over: routes %v, paths %v, a timer at %v", x.routes, x.tracked, x.Deadline())
		}
		if len(x.lhrs)+len(x.reservations)+len(x.faults)+len(budget) > 0 {
			t.Fatal("left over:", x.lhrs, x.reservations, x.faults, budget)
		}
	})
}
