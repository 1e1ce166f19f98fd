package pim_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// The stories of boundary.txt have the rest.

func (b *testbed) setBoundary(name, groups string) {
	rule := forwarding.BoundaryRule{Groups: forwarding.Selection{Prefixes: prefixes(groups)}}
	b.set(func(c *pim.Config) {
		c.Boundaries = map[string]forwarding.Boundary{name: {Rules: []forwarding.BoundaryRule{rule}}}
	})
}

func TestScopedBootstrapEndsAtItsBoundary(t *testing.T) {
	const zone = "239.1.0.0/16"
	bootstrap := wire.Bootstrap{BSR: rp.Next(), Tag: 1, Ranges: []wire.RangeRPs{{
		Range: wire.Range{Groups: prefixes(zone)[0], Scoped: true}, Total: 1, RPs: []wire.RP{{Addr: rp, HoldTime: time.Hour}},
	}}}
	for link, want := range map[string]struct {
		sent   int
		learnt bool
	}{"none": {3, true}, "down": {2, true}, "up": {0, false}} {
		b := newTestbed(t, withNoRP)
		b.listen(anyGroup, engine.Wanted)
		b.setBoundary(link, zone)
		b.receive("up", 1, bootstrap)
		if sent, learnt := b.countSent("Bootstrap"), b.routes[anyGroup].RP == rp; sent != want.sent || learnt != want.learnt {
			t.Errorf("with the boundary on %s it has sent %d, and learnt the RP: %v", link, sent, learnt)
		}

		// What is left of the zone must not pass for a global Bootstrap.
		b.setBoundary("up", zone)
		b.sent = nil
		b.hello("other", 4, 1)
		if sent := b.countSent("Bootstrap"); sent > 0 || b.routes[anyGroup].RP.IsValid() {
			t.Errorf("after the boundary has moved from %s, it has sent %d, and has %+v", link, sent, b.routes[anyGroup])
		}
	}
}

func TestNeighborThatIsNoLongerTrustedIsLost(t *testing.T) {
	b, config := newTestbed(t, sparse), pim.DefaultInterfaceConfig()
	link := engine.Link{Name: "down", MTU: 1500, Addr: router(2), Prefixes: prefixes("10.0.0.2/24")}
	config.DRPriority, config.OffSubnet = 9, prefixes("198.51.100.0/24")
	b.SetInterface(b.now, link, config)
	b.listen(ssmChannel, engine.Wanted)
	b.Receive(b.now, "down", wire.Encode(netip.MustParseAddr("198.51.100.77"), wire.Hello{HoldTime: time.Hour, DRPriority: new(uint32(1000))}))
	b.run(time.Minute)
	b.expectForwarding(ssmChannel, "down", false)
	config.OffSubnet = nil
	b.SetInterface(b.now, link, config)
	b.flush()
	b.expectForwarding(ssmChannel, "down", true)
}

func TestBoundaryChangesItsOwnRoutesInSlices(t *testing.T) {
	const count = 20_000
	b := newTestbed(t, sparse)
	var interests []engine.Interest
	for group := ssmChannel.Group; len(interests) < count; group = group.Next() {
		interests = append(interests, engine.Interest{Interface: "down", Channel: inet.Channel{Source: ssmChannel.Source, Group: group}, Want: engine.Wanted})
	}
	b.SetInterests(b.now, interests)
	b.flush()
	b.largest = 0
	b.setBoundary("up", "232.0.0.0/19")
	b.run(time.Second)
	stopped := 0
	for _, r := range b.routes {
		if r.Upstream == pim.AtBoundary {
			stopped++
		}
	}
	if stopped != 1<<13 || b.largest > 1024 {
		t.Errorf("%d routes are stopped, and one flush has changed %d", stopped, b.largest)
	}
}
