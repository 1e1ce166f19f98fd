package pim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

func reserving(c *pim.Config) {
	c.LHR.Enabled, c.QoS.Enabled, c.QoS.Allowed = true, true, inet.AllowList{netip.MustParsePrefix("10.0.0.0/8")}
}

func (n *node) ask(c inet.Channel, r qos.Request) *tree {
	n.SetNeeds(n.tree.clock.Now(), engine.GroupKey{Interface: "lan", Group: c.Group}, r)
	return n.listen(c, engine.Wanted).run(time.Second)
}

func (n *node) reservation(c inet.Channel, name string) pim.ReservationState {
	if v := n.reservations[pim.ReservationKey{Channel: c, Interface: name}]; v != nil {
		return *v
	}
	return pim.ReservationState{}
}

func (n *node) offer(link pim.LinkQoS) {
	n.set(func(c *pim.Config) { c.QoS.Links = map[string]pim.LinkQoS{"d0": link} }).run(2 * time.Second)
}

func (n *node) expectFaults(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for f := range n.faults {
		got = append(got, fmt.Sprint(f.Error, " ", f.Link, " ", f.Upstream))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Fatalf("%v has the faults %q, want %q", n.addr, got, want)
	}
}

func TestRequestsMergeAtEachHop(t *testing.T) {
	tree := newTree(inet.IPv4, reserving, 1, 3)
	root, leaves, c := tree.nodes[0], tree.leaves(), tree.channel
	expect := func(want qos.Request) {
		t.Helper()
		if got := root.reservation(c, "d0").Asked; got != want {
			t.Fatalf("the root is asked for %+v, want %+v", got, want)
		}
	}
	tree.nodes[1].offer(pim.LinkQoS{Latency: 3 * time.Millisecond})
	leaves[0].ask(c, qos.Request{Min: 10, Max: 50, Size: 1400, Latency: 10 * time.Millisecond, Priority: 10})
	leaves[1].ask(c, qos.Request{Min: 20, Max: 30, Size: 500, Latency: 8 * time.Millisecond, Priority: 20, Notify: true})
	strictest := qos.Request{Min: 20, Max: 50, Size: 1400, Latency: 7 * time.Millisecond, Priority: 20, Notify: true}
	expect(strictest)
	leaves[2].listen(c, engine.Wanted).run(time.Second) // which must be neither throttled nor cut off
	strictest.Max, strictest.Continue = 0, true
	expect(strictest)
	leaves[0].listen(c, engine.Indifferent)
	leaves[1].listen(c, engine.Indifferent).run(time.Second)
	expect(qos.Request{})
}

func TestFailureFollowsItsFlags(t *testing.T) {
	tree := newTree(inet.IPv4, reserving, 1, 1)
	root, middle, leaf, c := tree.nodes[0], tree.nodes[1], tree.nodes[2], tree.channel
	const fault = "MINIMUM_BANDWIDTH 10.0.0.2 false"
	middle.offer(pim.LinkQoS{Reservable: 5})
	leaf.ask(c, qos.Request{Min: 10})
	middle.expectFaults(t, fault)
	leaf.expectFaults(t)
	if root.route != nil || len(middle.route.Outgoing()) > 0 {
		t.Fatal("with F clear, the Join went on")
	}
	leaf.ask(c, qos.Request{Min: 10, Notify: true, Continue: true}).run(time.Hour)
	leaf.expectFaults(t, fault)
	if root.reservation(c, "d0").Charged != 10 || middle.reservation(c, "d0").Charged != 0 {
		t.Fatal("with F set, the others do not reserve")
	}
	middle.offer(pim.LinkQoS{Reservable: 10})
	leaf.expectFaults(t)

	root.set(func(c *pim.Config) { c.QoS.Enabled = false }).run(time.Second)
	leaf.expectFaults(t, "MINIMUM_BANDWIDTH 10.0.0.2 true")
	tree.lose = func(_ *node, d inet.Datagram) bool { return wire.HasType(d, wire.DefaultFailureType) }
	root.set(reserving).run(4 * time.Minute)
	leaf.expectFaults(t) // although it missed the recovery
}

func TestNoticesGoOnlyWhereAllowedAndAtALimitedRate(t *testing.T) {
	tree := newTree(inet.IPv4, reserving, 1, 250)
	root, sent := tree.nodes[0], map[netip.Addr]int{}
	station := netip.MustParseAddr("10.9.9.9")
	for _, n := range tree.leaves() {
		n.set(func(c *pim.Config) { c.QoS.Station = station })
		n.SetNeeds(0, engine.GroupKey{Interface: "lan", Group: tree.channel.Group}, qos.Request{Size: 1000, Priority: 10, Notify: true, Continue: true})
	}
	tree.allListen().lose = func(_ *node, d inet.Datagram) bool {
		if wire.HasType(d, wire.DefaultFailureType) {
			sent[d.Dst]++
		}
		return false
	}
	for _, c := range []struct {
		audience pim.Audience
		allowed  string
		want     int
	}{{pim.NotifyBoth, "10.0.0.0/8", 251}, {pim.NotifyLHRs, "10.0.0.0/8", 250}, {pim.NotifyStation, "10.0.0.0/8", 1}, {pim.NotifyBoth, "10.0.0.0/28", 13}} {
		clear(sent)
		root.set(func(config *pim.Config) {
			config.QoS.MaxPriority, config.QoS.Notify, config.QoS.Allowed = 0, c.audience, inet.AllowList{netip.MustParsePrefix(c.allowed)}
		}).run(900 * time.Millisecond)
		first := len(sent)
		tree.run(5 * time.Second)
		if first > 100 || len(sent) != c.want {
			t.Errorf("%+v: %d were told, %d of them in the first second", c, len(sent), first)
		}
		root.set(func(config *pim.Config) { config.QoS.MaxPriority = 47 }).run(5 * time.Second)
	}
}

func TestReleasedBandwidthGoesToWhoeverWaits(t *testing.T) {
	tree := newTree(inet.IPv4, reserving, 1)
	root, leaf, first := tree.nodes[0], tree.nodes[1], tree.channel
	second := inet.Channel{Source: first.Source, Group: first.Group.Next()}
	root.offer(pim.LinkQoS{Reservable: 15})
	leaf.ask(first, qos.Request{Min: 10})
	leaf.ask(second, qos.Request{Min: 10})
	if !root.reservation(second, "d0").Refused {
		t.Fatal("both were admitted")
	}
	leaf.listen(first, engine.Indifferent).run(2 * time.Second)
	if root.reservation(second, "d0").Charged != 10 || len(root.reservations) != 1 {
		t.Errorf("the reservations are %v", root.reservations)
	}
}

func TestBothTreesOnOneLinkAreChargedOnce(t *testing.T) {
	tree := newTree(inet.IPv4, reserving, 1)
	root, leaf, c := tree.nodes[0], tree.nodes[1], tree.channel
	root.offer(pim.LinkQoS{Reservable: 15})
	leaf.ask(inet.AnySource(c.Group), qos.Request{Min: 10})
	leaf.Data(tree.clock.Now(), "up", c)
	leaf.flush().run(time.Second)
	if all, own := root.reservation(inet.AnySource(c.Group), "d0"), root.reservation(c, "d0"); all.Charged != 10 || !own.WithGroup || own.Charged != 0 || own.Faults != 0 {
		t.Errorf("the group has %+v, and the source %+v", all, own)
	}
}
