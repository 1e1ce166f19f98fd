package pim_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func prefixes(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }

func TestWhoMayBeANeighbor(t *testing.T) {
	outsider, subnet := netip.MustParseAddr("198.51.100.77"), prefixes("10.0.0.2/24")
	for name, c := range map[string]struct {
		link      engine.Link
		offSubnet []netip.Prefix
		lists     []netip.Addr
		admitted  bool
	}{
		"from outside":             {link: engine.Link{Prefixes: subnet}},
		"listing an IPv6 address":  {link: engine.Link{Prefixes: subnet}, lists: []netip.Addr{netip.MustParseAddr("fe80::1")}},
		"also on our subnet":       {link: engine.Link{Prefixes: subnet}, lists: []netip.Addr{router(77)}, admitted: true},
		"in the settings":          {link: engine.Link{Prefixes: subnet}, offSubnet: prefixes("198.51.100.0/24"), admitted: true},
		"on the link by a route":   {link: engine.Link{Prefixes: subnet, Routes: prefixes("198.51.100.0/24")}, admitted: true},
		"on a point-to-point link": {link: engine.Link{Prefixes: subnet, PointToPoint: true}, admitted: true},
		"on an unnumbered link":    {link: engine.Link{Prefixes: prefixes("10.0.0.2/32")}, admitted: true},
	} {
		b, config := newTestbed(t, sparse), pim.DefaultInterfaceConfig()
		c.link.Name, c.link.MTU, c.link.Addr, config.OffSubnet = "down", 1500, router(2), c.offSubnet
		config.DRPriority = 9
		b.SetInterface(b.now, c.link, config)
		b.listen(ssmChannel, engine.Wanted)
		b.Receive(b.now, "down", wire.Encode(outsider, wire.Hello{HoldTime: time.Hour, DRPriority: new(uint32(1000)), Addresses: c.lists}))
		b.run(time.Second)
		b.flush()
		if dropped := errors.Is(errors.Join(b.drops...), inet.DropOffSubnet); dropped == c.admitted || b.forwards(ssmChannel, "down") == c.admitted {
			t.Errorf("%s: dropped: %v, and the entry is %+v", name, dropped, b.entries[ssmChannel])
		}
	}
}

func TestRouteWithNoGatewayLeadsToTheNeighborUnlessThatHasItToo(t *testing.T) {
	b := newTestbed(t, sparse)
	b.receive("up", 3, wire.Hello{})
	b.listen(ssmChannel, engine.Wanted)
	b.reroute(ssmChannel.Source, engine.Path{Hops: []engine.Hop{{Interface: "up"}}, Bits: 24})
	for _, step := range []struct {
		listed string
		want   pim.UpstreamState
	}{{"192.0.0.0/16", pim.Joined}, {"192.0.2.0/24", pim.Connected}, {"192.0.3.0/24", pim.Joined}} {
		b.receive("up", 1, wire.Hello{HoldTime: time.Hour, Others: []wire.Option{wire.Status{LinkPrefixes: prefixes(step.listed)}.Option()}})
		if got := b.routes[ssmChannel].Upstream; got != step.want {
			t.Errorf("with %s in its Hello the route's state is %v, want %v", step.listed, got, step.want)
		}
	}
}

func TestOneInterfaceLeavesRoomForTheSourcesOfAnother(t *testing.T) {
	if testing.Short() {
		t.Skip("it fills the table")
	}
	b := newTestbed(t, func(c *pim.Config) { c.Dense = inet.Ranges{{Prefix: inet.IPv4.AllGroups()}} })
	channel := func(n int) inet.Channel {
		return inet.Channel{Source: netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), Group: netip.AddrFrom4([4]byte{238, 1, byte(n >> 16), byte(n >> 8)})}
	}
	const limit = 65536
	for n := range limit + 100 {
		b.Data(b.now, "up", channel(n))
	}
	b.flush()
	if len(b.routes) != limit {
		t.Fatalf("it has %d routes", len(b.routes))
	}
	b.Data(b.now, "other", channel(2*limit))
	b.flush()
	if b.routes[channel(2*limit)] == nil {
		t.Error("the other interface's source was refused")
	}
}

func TestNeighborThatChangesItsPrimaryAddressGetsNoPruneAtTheOldOne(t *testing.T) {
	b := newTestbed(t, sparse)
	b.listen(ssmChannel, engine.Wanted)
	b.sent = nil
	b.receive("up", 9, wire.Hello{HoldTime: time.Hour, Addresses: []netip.Addr{router(1)}})
	b.run(5 * time.Second)
	b.expectSent("up: Join(S,G) to 9")
}
