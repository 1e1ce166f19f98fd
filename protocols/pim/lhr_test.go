package pim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func discovering(c *pim.Config) { c.LHR.Enabled = true }
func sparing(c *pim.Config)     { c.LHR.Enabled, c.LHR.ChangesOnly = true, true }

func (n *node) expectList(tb testing.TB, count int, complete bool) {
	tb.Helper()
	if c := n.route.LHRs; len(n.lhrs) != count || c.Count != count || c.Complete != complete {
		tb.Fatalf("%v lists %d and says %+v, want %d and %v", n.addr, len(n.lhrs), *c, count, complete)
	}
}

// watchJoins records the last entry that a node has joined.
func (n *node) watchJoins() *wire.Source {
	var last wire.Source
	n.tree.lose = func(from *node, d inet.Datagram) bool {
		m, _ := wire.Decode(d)
		if join, _ := m.(wire.JoinPrune); from == n && len(join.Groups) > 0 && len(join.Groups[0].Joins) > 0 {
			last = join.Groups[0].Joins[0]
		}
		return false
	}
	return &last
}

func TestTenThousandLHRsFitTheMTU(t *testing.T) {
	for f := range inet.Families {
		tree := newTree(f, discovering, 1, 1)
		root, middle, bottom := tree.nodes[0], tree.nodes[1], tree.nodes[2]
		var all []netip.Addr
		var summary wire.Summary
		for a := bottom.addr; len(all) < 10_000; a = a.Next() {
			all = append(all, a)
			summary.Tally(wire.LHR{Addr: a}, 1)
		}
		bottom.joinAs(slices.Concat(wire.LHRs{Op: wire.Add, Addrs: all}.Attributes(61, f), wire.LHRs{Op: wire.Check, Summary: summary}.Attributes(61, f))...)
		tree.largest = 0
		root.start()
		tree.run(time.Second)
		root.expectList(t, 10_000, true)
		if tree.largest > 1500 || len(middle.drops) > 0 {
			t.Errorf("a message of %d octets, and the drops %v", tree.largest, middle.drops)
		}
	}
}

func TestLongListOnTheSharedTreeKeepsItsPrunes(t *testing.T) {
	tree := newTree(inet.IPv6, discovering, 1, 200)
	for _, n := range tree.leaves() {
		n.listen(inet.AnySource(tree.channel.Group), engine.Wanted)
		n.listen(tree.channel, engine.Unwanted)
	}
	tree.run(time.Second)
	root := tree.nodes[0]
	pruned := root.route
	tree.run(5 * time.Minute)
	if len(root.lhrs) != 200 || root.route != pruned || !pruned.Downstream[0].Pruned {
		t.Errorf("%d LHRs, and the source's route went from %+v to %+v", len(root.lhrs), pruned, root.route)
	}
}

func TestALeaveCostsOneSmallMessageAHop(t *testing.T) {
	for _, fanOut := range []int{2, 8} {
		tree := newTree(inet.IPv4, discovering, fanOut, fanOut, fanOut).allListen()
		tree.leaves()[0].listen(tree.channel, engine.Indifferent)
		if messages, octets := tree.cost(10 * time.Millisecond); messages != 3 || octets != 54+2*78 {
			t.Errorf("with a fan-out of %d: %d messages of %d octets", fanOut, messages, octets)
		}
		tree.nodes[0].expectList(t, fanOut*fanOut*fanOut-1, true)
	}
}

func TestChangesOnlyHealsAfterAnyLoss(t *testing.T) {
	tree := newTree(inet.IPv6, sparing, 1, 300).allListen()
	root, middle := tree.nodes[0], tree.nodes[1]
	if _, octets := tree.cost(time.Minute); octets > 301*130 {
		t.Errorf("a minute takes %d octets", octets)
	}
	tree.lose = func(from *node, _ inet.Datagram) bool { return from == middle }
	for _, n := range []*node{tree.leaves()[0], tree.leaves()[299]} {
		n.listen(tree.channel, engine.Indifferent).run(time.Second)
	}
	root.expectList(t, 300, true)

	// Every third message is lost from now on, so the whole list never arrives at once.
	count := 0
	tree.lose = func(from *node, d inet.Datagram) bool {
		if from == middle && wire.HasType(d, wire.TypeJoinPrune) {
			count++
			return count%3 == 0
		}
		return false
	}
	tree.run(3 * time.Minute)
	root.expectList(t, 298, true)
}

func TestImportantOnly(t *testing.T) {
	tree := newTree(inet.IPv4, discovering, 1, 4).allListen()
	root, middle, leaves := tree.nodes[0], tree.nodes[1], tree.leaves()
	middle.set(func(c *pim.Config) { c.LHR.ImportantOnly = true }).run(time.Second)
	root.expectList(t, 0, false)
	leaves[0].set(func(c *pim.Config) { c.LHR.Important = true }).run(time.Second)
	root.expectList(t, 1, false)
	middle.set(func(c *pim.Config) { c.LHR.ImportantLHRs = []netip.Prefix{netip.PrefixFrom(leaves[1].addr, 32)} }).run(time.Second)
	root.expectList(t, 2, false)
	middle.expectList(t, 4, true)
	middle.set(func(c *pim.Config) { c.LHR.ImportantGroups = []netip.Prefix{inet.IPv4.AllGroups()} }).run(time.Second)
	root.expectList(t, 4, true)
}

func TestNeighbourWithOtherNumbersGetsAndGivesNoList(t *testing.T) {
	tree := newTree(inet.IPv4, discovering, 1, 2).allListen()
	root, middle, odd := tree.nodes[0], tree.nodes[1], tree.leaves()[0]
	sent := odd.watchJoins()
	odd.set(func(c *pim.Config) { c.LHR.Attribute = 3 }).run(time.Second)
	root.expectList(t, 1, false)
	if len(sent.Attributes) > 0 || !slices.Equal(middle.route.LHRs.Unknown, []pim.Neighbor{{Interface: "d0", Addr: odd.addr}}) {
		t.Errorf("it sends %+v, and its neighbour says %+v", sent, middle.route.LHRs)
	}
	odd.set(func(c *pim.Config) { c.LHR.Attribute = 61 }).run(time.Second)
	root.expectList(t, 2, true)
}

func TestNoAttributeGoesWhereAnyNeighbourCannotReadIt(t *testing.T) {
	tree := newTree(inet.IPv4, discovering, 1).allListen()
	leaf := tree.leaves()[0]
	sent := leaf.watchJoins()
	leaf.Receive(tree.clock.Now(), "up", wire.Encode(router(99), wire.Hello{HoldTime: 10 * time.Second}))
	leaf.flush().run(time.Second)
	if len(sent.Attributes) > 0 || !sent.Addr.IsValid() {
		t.Errorf("it sends %+v", sent)
	}
	tree.nodes[0].expectList(t, 0, false)
	tree.run(10 * time.Second).nodes[0].expectList(t, 1, true)
}

func TestUnknownAttributesFollowRFC5384(t *testing.T) {
	tree := newTree(inet.IPv4, func(*pim.Config) {}, 1, 2)
	low, high, sent := tree.leaves()[0], tree.leaves()[1], tree.nodes[1].watchJoins()
	expect := func(want string) {
		t.Helper()
		if got := fmt.Sprint(sent.Attributes); got != want {
			t.Fatalf("it passes on %s, want %s", got, want)
		}
	}
	transitive := func(kind, value uint8) wire.Attribute {
		return wire.Attribute{Type: kind, Transitive: true, Value: []byte{value}}
	}
	high.joinAs(transitive(7, 1), wire.Attribute{Type: 8, Value: []byte{1}}, transitive(9, 1))
	expect("[{7 true [1]} {9 true [1]}]")
	low.joinAs(transitive(7, 2), transitive(7, 3))
	expect("[{7 true [2]} {7 true [3]} {9 true [1]}]")
	low.joinAs()
	expect("[{7 true [1]} {9 true [1]}]")
	tree.run(58500 * time.Millisecond) // the higher one's Join expires
	expect("[]")
}

func TestLimitsBoundAListAndSaySo(t *testing.T) {
	tree := newTree(inet.IPv4, sparing, 1, 20)
	root := tree.nodes[0]
	root.set(func(c *pim.Config) { c.LHR.MaxPerNeighbor = 11 }).allListen().run(10 * time.Minute)
	root.expectList(t, 10, false)
	if !slices.Contains(root.drops, error(inet.DropLimit)) || len(root.drops) > 40 {
		t.Error("the drops are", root.drops)
	}
	root.set(func(c *pim.Config) { c.LHR.MaxPerNeighbor = 100 }).run(time.Minute)
	root.expectList(t, 20, true)

	middle := tree.nodes[1]
	middle.LHR.Max = 6
	middle.start()
	tree.run(time.Second)
	root.expectList(t, 3, false)
}

func TestUsageCoversEachSpell(t *testing.T) {
	tree := newTree(inet.IPv4, discovering, 2)
	root, early, late := tree.nodes[0], tree.leaves()[0], tree.leaves()[1]
	root.set(func(c *pim.Config) { c.LHR.Checkpoint = time.Minute })
	for _, step := range []struct {
		*node
		engine.Want
	}{{early, engine.Wanted}, {late, engine.Wanted}, {early, engine.Indifferent}, {late, engine.Indifferent}} {
		step.listen(tree.channel, step.Want).run(25 * time.Second)
		root.octets = 2*root.octets + 100
	}
	var got []string
	for _, u := range root.usage {
		got = append(got, fmt.Sprint(u.Interface, " ", u.End.Sub(u.Start).Round(time.Second), " ", u.Octets, " ", u.Ended))
	}
	if want := []string{"d0 0s 0 false", "d1 0s 0 false", "d0 50s 300 true", "d1 34s 200 false", "d1 50s 600 true"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

// BenchmarkTenThousandLHRs has four levels of ten, whose leaves all join at once.
func BenchmarkTenThousandLHRs(b *testing.B) {
	for f := range inet.Families {
		for name, configure := range map[string]func(*pim.Config){"full lists": discovering, "changes only": sparing} {
			b.Run(fmt.Sprint(f, "/", name), func(b *testing.B) {
				sample := func(unit string, value float64) {
					bench.Sample{Work: "10,000 last-hop routers", Unit: unit, Case: fmt.Sprint(f, ", ", name), Who: bench.Ours, Value: value}.Print()
				}
				for b.Loop() {
					tree := newTree(f, configure, 10, 10, 10, 10)
					root, joined, begun := tree.nodes[0], tree.clock.Now(), time.Now()
					tree.allListen()
					sample("s of CPU to converge", time.Since(begun).Seconds())
					root.expectList(b, 10_000, true)
					sample("ms to converge", root.changed.Sub(joined).Seconds()*1000)

					intoRoot := 0
					tree.run(time.Minute).lose = func(from *node, d inet.Datagram) bool {
						if from.peers["up"] == root && wire.HasType(d, wire.TypeJoinPrune) {
							intoRoot += len(d.Marshal())
						}
						return false
					}
					_, octets := tree.cost(time.Minute)
					sample("octets a minute in the tree", float64(octets))
					sample("octets a minute into the root", float64(intoRoot))

					leaver := tree.leaves()[0]
					begun = time.Now()
					_, octets = leaver.listen(tree.channel, engine.Indifferent).cost(5 * time.Millisecond)
					sample("µs of CPU for a leave", float64(time.Since(begun).Microseconds()))
					sample("octets for a leave", float64(octets))
				}
			})
		}
	}
}
