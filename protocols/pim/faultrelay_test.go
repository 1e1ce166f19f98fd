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

// undiscovered has QoS with no LHR discovery, and allows no routed message.
func undiscovered(c *pim.Config) { c.QoS.Enabled = true }

var notifying = qos.Request{Min: 10, Notify: true, Continue: true}

func noBandwidthAt(n *node) string { return fmt.Sprint("MINIMUM_BANDWIDTH ", n.addr, " false") }

func isFailure(d inet.Datagram) bool { return wire.HasType(d, wire.DefaultFailureType) }

// withoutFeatures makes a node's Hellos those of a release that had none.
func (n *node) withoutFeatures() {
	n.tree.lose = func(from *node, d inet.Datagram) bool {
		if from != n || !wire.HasType(d, wire.TypeHello) {
			return false
		}
		m, _ := wire.Decode(d)
		hello, _ := m.(wire.Hello)
		for _, o := range hello.Others {
			if o.Type == n.ExtensionOption {
				o.Value[3] = 0
			}
		}
		copy(d.Payload, wire.Encode(d.Src, hello).Payload)
		return false
	}
	n.tree.run(time.Minute)
}

func TestFailureGoesDownTheTreeWithoutLHRDiscovery(t *testing.T) {
	for f := range inet.Families {
		for _, anySource := range []bool{false, true} {
			tree := newTree(f, undiscovered, 1, 1, 2)
			root, asking, quiet, c := tree.nodes[0], tree.nodes[3], tree.nodes[4], tree.channel
			if anySource {
				c = inet.AnySource(c.Group)
			}
			root.offer(pim.LinkQoS{Reservable: 5})
			quiet.ask(c, qos.Request{Min: 10, Continue: true})
			asking.ask(c, notifying)
			asking.expectFaults(t, noBandwidthAt(root))
			tree.run(time.Hour)
			asking.expectFaults(t, noBandwidthAt(root))
			quiet.expectFaults(t)

			quiet.ask(c, notifying) // the Joins further up stay the same
			quiet.expectFaults(t, noBandwidthAt(root))
			quiet.listen(c, engine.Indifferent).run(time.Second)
			quiet.expectFaults(t)

			root.offer(pim.LinkQoS{Reservable: 10})
			for _, n := range tree.nodes {
				n.expectFaults(t)
				if len(n.drops) > 0 {
					t.Errorf("%v dropped %v", n.addr, n.drops)
				}
			}
		}
	}
}

func TestFailureGoesDownDenseAndBidirectionalTrees(t *testing.T) {
	for name, mode := range map[string]func(*pim.Config){
		"dense":         func(c *pim.Config) { c.Dense = inet.Ranges{{Prefix: netip.MustParsePrefix("239.0.0.0/8")}} },
		"bidirectional": func(c *pim.Config) { c.StaticRPs[0].Bidir = true },
	} {
		t.Run(name, func(t *testing.T) {
			tree := newTree(inet.IPv4, func(c *pim.Config) {
				undiscovered(c)
				mode(c)
			}, 1, 1, 1).run(10 * time.Second)
			upper, leaf, c := tree.nodes[1], tree.nodes[3], tree.channel
			if name == "bidirectional" {
				c = inet.AnySource(c.Group)
			}
			upper.offer(pim.LinkQoS{Reservable: 5})
			leaf.ask(c, notifying).run(5 * time.Second)
			leaf.expectFaults(t, noBandwidthAt(upper))
			upper.offer(pim.LinkQoS{Reservable: 10})
			leaf.expectFaults(t)
		})
	}
}

func TestARestartedNeighbourIsToldAgain(t *testing.T) {
	tree := newTree(inet.IPv4, undiscovered, 1, 1)
	root, leaf := tree.nodes[0], tree.nodes[2]
	root.offer(pim.LinkQoS{Reservable: 5})
	leaf.ask(tree.channel, notifying)
	leaf.start()
	leaf.ask(tree.channel, notifying).run(5 * time.Second)
	leaf.expectFaults(t, noBandwidthAt(root))
}

func TestASourcesFaultReachesThoseOnTheSharedTree(t *testing.T) {
	tree := newTree(inet.IPv4, undiscovered, 1, 1, 1)
	middle, leaf, c := tree.nodes[1], tree.nodes[3], tree.channel
	leaf.ask(inet.AnySource(c.Group), notifying)
	middle.listen(c, engine.Wanted).run(time.Second)
	tree.nodes[0].set(func(c *pim.Config) { c.QoS.Enabled = false }).run(time.Second)
	fault := wire.Fault{Channel: c, Link: middle.addr, Error: qos.MinBandwidth, Upstream: true}
	if leaf.faults[fault] == nil {
		t.Errorf("the LHR knows of %v", leaf.faults)
	}
}

func TestAFaultFromUpstreamEndsUnlessItIsRepeated(t *testing.T) {
	tree := newTree(inet.IPv4, undiscovered, 1, 1)
	root, leaf := tree.nodes[0], tree.nodes[2]
	root.offer(pim.LinkQoS{Reservable: 5})
	leaf.ask(tree.channel, notifying)
	leaf.expectFaults(t, noBandwidthAt(root))
	tree.lose = func(from *node, d inet.Datagram) bool { return from == root && isFailure(d) }
	tree.run(4 * time.Minute)
	leaf.expectFaults(t)
}

func TestOnlyTheUpstreamNeighbourIsBelieved(t *testing.T) {
	tree := newTree(inet.IPv4, undiscovered, 1, 1)
	root, middle, leaf, c := tree.nodes[0], tree.nodes[1], tree.nodes[2], tree.channel
	leaf.ask(c, notifying)
	tell := func(link string, from netip.Addr, ttl uint8, f wire.Fault) {
		d := wire.EncodeTo(from, middle.addr, wire.Failure{Fault: f, Kind: wire.DefaultFailureType, Failed: true, HopByHop: true})
		d.TTL = ttl
		middle.Receive(tree.clock.Now(), link, d)
		middle.ReceiveUnicast(tree.clock.Now(), d) // the daemon gets it by both sockets
		middle.flush().run(time.Second)
	}
	fault := wire.Fault{Channel: c, Link: root.addr, Error: qos.MinBandwidth}
	unjoined := fault
	unjoined.Group = c.Group.Next()
	tell("d0", leaf.addr, 255, fault)
	tell("up", netip.MustParseAddr("10.9.9.9"), 255, fault)
	tell("up", root.addr, 254, fault)
	tell("up", root.addr, 255, unjoined)
	middle.expectFaults(t)
	tell("up", root.addr, 255, fault)
	leaf.expectFaults(t, noBandwidthAt(root))
	if want := []error{inet.DropSource, inet.DropNotNeighbor, inet.DropSource, inet.DropSource}; !slices.Equal(middle.drops, want) {
		t.Errorf("it dropped %v, want %v", middle.drops, want)
	}

	for n := range 300 {
		fault.Link = netip.AddrFrom4([4]byte{172, 16, byte(n >> 8), byte(n)})
		tell("up", root.addr, 255, fault)
	}
	if len(middle.faults) > 256 {
		t.Errorf("one route has %d faults", len(middle.faults))
	}
}

func TestAnEarlierReleaseIsSentNothingThatItCannotRead(t *testing.T) {
	tree := newTree(inet.IPv4, undiscovered, 1, 1)
	root, middle, leaf := tree.nodes[0], tree.nodes[1], tree.nodes[2]
	middle.withoutFeatures()
	root.offer(pim.LinkQoS{Reservable: 5})
	leaf.ask(tree.channel, qos.Request{Min: 10, Notify: true, Continue: true})
	root.expectFaults(t, noBandwidthAt(root))
	middle.expectFaults(t)

	// It would skip the depth, so the router below says that this is not met.
	leaf.set(func(c *pim.Config) { c.QoS.Links = map[string]pim.LinkQoS{"lan": {MaxDepth: 100}} })
	leaf.ask(tree.channel, qos.Request{Depth: 100, Continue: true})
	leaf.expectFaults(t, "QUEUE_DEPTH 10.0.0.3 true")
}

func TestReservationIsReleasedWhileAFaultUpstreamLasts(t *testing.T) {
	for name, test := range map[string]struct {
		configure func(*pim.Config)
		releasing []int
	}{
		"hop by hop":          {undiscovered, []int{1, 2}},
		"with LHR discovery":  {reserving, []int{1, 2}},
		"by a routed message": {reserving, []int{2}},
		"not by default":      {undiscovered, nil},
	} {
		t.Run(name, func(t *testing.T) {
			tree := newTree(inet.IPv4, test.configure, 1, 1)
			root, leaf, c := tree.nodes[0], tree.nodes[2], tree.channel
			for _, at := range test.releasing {
				tree.nodes[at].set(func(c *pim.Config) { c.QoS.ReleaseOnFailure = true })
			}
			expect := func(released []int) {
				t.Helper()
				for at, link := range map[int]string{1: "d0", 2: "lan"} {
					v := tree.nodes[at].reservation(c, link)
					want := pim.ReservationState{Asked: v.Asked, Protected: 10, Charged: 10, Limit: 50, Priority: 8}
					if slices.Contains(released, at) {
						want = pim.ReservationState{Asked: v.Asked, Limit: 50, Released: true}
					}
					if v != want {
						t.Fatalf("router %d has %+v, want %+v", at, v, want)
					}
				}
			}
			root.offer(pim.LinkQoS{Reservable: 5})
			leaf.ask(c, qos.Request{Min: 10, Max: 50, Priority: 8, Notify: true, Continue: true})
			expect(test.releasing)
			tree.run(time.Hour)
			expect(test.releasing)
			root.offer(pim.LinkQoS{Reservable: 10})
			expect(nil)
			leaf.expectFaults(t)
		})
	}
}

func TestWhatIsReleasedServesAnotherChannel(t *testing.T) {
	tree := newTree(inet.IPv4, func(c *pim.Config) { c.QoS.Enabled, c.QoS.ReleaseOnFailure = true, true }, 1, 1)
	root, middle, leaf, first := tree.nodes[0], tree.nodes[1], tree.nodes[2], tree.channel
	second := inet.Channel{Source: first.Source, Group: first.Group.Next()}
	root.offer(pim.LinkQoS{Reservable: 8})
	middle.offer(pim.LinkQoS{Reservable: 10})
	leaf.ask(first, notifying)
	leaf.ask(second, qos.Request{Min: 8})
	if v := middle.reservation(second, "d0"); v.Charged != 8 {
		t.Errorf("the second channel has %+v", v)
	}
}

func TestQueueDepthIsMergedAndAdmitted(t *testing.T) {
	tree := newTree(inet.IPv4, func(c *pim.Config) {
		c.QoS.Enabled = true
		c.QoS.Links = map[string]pim.LinkQoS{"d0": {MaxDepth: 2000}, "d1": {MaxDepth: 2000}, "lan": {MaxDepth: 5000}}
	}, 1, 3)
	root, leaves, c := tree.nodes[0], tree.leaves(), tree.channel
	expect := func(want uint16) {
		t.Helper()
		if got := root.reservation(c, "d0").Depth; got != want {
			t.Fatalf("the root's queue holds %d, want %d", got, want)
		}
	}
	leaves[0].ask(c, qos.Request{Depth: 20})
	leaves[1].ask(c, qos.Request{Depth: 50})
	expect(50)
	leaves[2].listen(c, engine.Wanted).run(time.Second) // whose queue must not be made short
	expect(0)
	leaves[1].ask(c, qos.Request{Depth: 2000})
	expect(2000)
	leaves[1].ask(c, qos.Request{Depth: 2001, Notify: true, Continue: true})
	expect(0)
	leaves[1].expectFaults(t, "QUEUE_DEPTH 10.0.0.1 false", "QUEUE_DEPTH 10.0.0.2 false")
}
