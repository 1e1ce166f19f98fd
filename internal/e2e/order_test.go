package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// keepOrder has a window that a busy machine does not outlast.
func (n *network) keepOrder(c inet.Channel) {
	n.t.Helper()
	n.set("r1", makeBeforeBreak+"config", fmt.Sprintf(`{"ordered-groups": "%v", "merge-window": 500}`, c.Group))
}

func TestASwitchKeepsTheOrderOfOnlyTheChosenGroups(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const skew = 40
		n, ordered := twoPaths(t, f)
		n.keepOrder(ordered)
		other := inet.Channel{Source: ordered.Source, Group: ordered.Group.Next()}
		box, pc := n.view(ordered, viewersPort), n.view(other, viewersPort)
		n.awaitRoute("r1", ordered, "a>tv JOINED")
		n.awaitRoute("r1", other, "a>tv JOINED")
		stopOrdered, stopOther := n.samePackets(ordered, skew, 0).play(t), n.samePackets(other, skew, 0).play(t)

		n.routeBy("b", ordered.Source)
		await(t, "packets that wait", true, func() bool { return n.number("r1", routePath(ordered, "state/switch/counters/held-packets")) > 0 })
		if figures := n.get("r1", routePath(other, "state/switch/counters/held-packets")); figures != "" {
			t.Error("the other group has", figures)
		}
		n.switchTo("b", ordered)
		n.switchTo("a", ordered)
		box.getsInOrder(upTo(stopOrdered()))
		if pc.getsOnce(upTo(stopOther())) == 0 {
			t.Error("the faster path reordered nothing")
		}
		if n.mergeCounter("released") == 0 || n.mergeCounter("longest-delay") == 0 || n.mergeCounter("unordered") > 0 {
			t.Error("the counters are", n.get("r1", makeBeforeBreak+"state/counters"))
		}
		n.awaitValue("r1", makeBeforeBreak+"state/counters/held-octets", "0")
	})
}

// The cuts outlast the window, so the router comes to rely on the other path alone.
func TestLiveLiveKeepsTheOrderAsPathsFailAndReturn(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n, c := twoPaths(t, f)
		n.keepOrder(c)
		tv, ways := n.viewLive(c), n.samePackets(c, 0, 40)
		stop := ways.play(t)
		for way := range 2 {
			ways.runs(t, 200)
			ways.cut[way].Store(true)
			ways.runs(t, 800)
			ways.cut[way].Store(false)
		}
		ways.runs(t, 200)
		tv.getsInOrder(upTo(stop()))
	})
}

// drawLosses has one way or the other lose runs of packets. Between two runs a packet comes by
// both, since nothing else could tell their order.
func drawLosses(t *rapid.T, first, end int) (lostOn [2]map[int]bool) {
	lostOn = [2]map[int]bool{{}, {}}
	for at := first; ; {
		at += rapid.IntRange(1, 30).Draw(t, "clean")
		way, length := rapid.IntRange(0, 1).Draw(t, "way"), rapid.SampledFrom([]int{1, 1, 2, 5, 60}).Draw(t, "length")
		if at+length >= end {
			return lostOn
		}
		for range length {
			lostOn[way][at] = true
			at++
		}
	}
}

func TestOrderOnRandomPaths(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", makeBeforeBreak+"config", `{"ordered-groups": "232.0.0.0/8", "merge-window": 5000}`)
	fewCases(t, func(t *rapid.T) {
		const count = 300
		c.Group = c.Group.Next()
		tv := n.viewLive(c)
		defer tv.leave()
		skew := rapid.IntRange(-40, 40).Draw(t, "skew")
		ways, lostOn := n.samePackets(c, max(0, skew), max(0, -skew)), drawLosses(t, 50, count)
		for way, send := range ways.ways {
			ways.ways[way] = func(number int) {
				if !lostOn[way][number] {
					send(number)
				}
			}
		}
		ways.burst(count)
		if d := difference(tv.until(upTo(count)), upTo(count)); d != "" {
			t.Fatal(d)
		}
	})
}

func TestOrderedStreamsGoOnWithNoDaemonOrNoBuffer(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.keepOrder(c)
	tv, ways := n.viewLive(c), n.samePackets(c, 0, 40)
	stop := ways.play(t)
	flap := func() {
		ways.runs(t, 100)
		ways.cut[0].Store(true)
		ways.runs(t, 100)
		ways.cut[0].Store(false)
		ways.runs(t, 100)
	}
	ways.runs(t, 200)

	n.must(n.Daemons["r1"].Stop(unix.SIGKILL))
	flap()
	n.must(n.Daemons["r1"].Start(t.Context()))
	n.awaitValue("r1", routePath(c, "state/protection"), "PROTECTED")

	n.suspend("r1")
	ways.runs(t, 600)
	flap()
	n.must(n.Daemons["r1"].Process.Signal(unix.SIGCONT))

	n.set("r1", makeBeforeBreak+"config/order-buffer", "2")
	before := n.mergeCounter("unordered")
	flap()
	await(t, "packets that could not wait", true, func() bool { return n.mergeCounter("unordered") > before })
	if held := n.mergeCounter("held-octets"); held > 2<<10 {
		t.Errorf("%d octets wait", held)
	}
	if tv.getsOnce(upTo(stop())) == 0 {
		t.Error("nothing was out of order")
	}
}

// One path brings whole datagrams, and the other fragments or segmented buffers.
func TestOrderHoldsWhateverTheForm(t *testing.T) {
	t.Parallel()
	const count, size, batch = 300, 1400, 10
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", makeBeforeBreak+"config", `{"ordered-groups": "232.0.0.0/8", "merge-window": 5000}`)
	for _, form := range []string{"fragments", "segments"} {
		for _, lags := range [][2]int{{0, 30}, {30, 0}} {
			c.Group = c.Group.Next()
			tv, a, b := n.viewLive(c), n.feedOn("a", c), n.feedOn("b", c)
			n.awaitLargeRing()
			lost := func(number int) bool { return number/batch%4 == 3 && number >= 130 && number < count-batch }
			merged := n.mergeCounter("merged-copies")
			other := func(number int) { b.send(numbered(number, 1, size)) }
			if form == "fragments" {
				a.mtu, b.mtu = 1500, 600
			} else {
				a.from = 9
				other = func(number int) {
					if number%batch == 0 {
						n.sendFrom("src", "b", c, numbered(number, batch, size), size)
					}
				}
			}
			ways := &duet{lags: lags}
			ways.ways[0] = func(number int) {
				if number == 70 { // the router must first know that the paths are of one stream
					await(t, "packets by both", true, func() bool { return n.mergeCounter("merged-copies") >= merged+5 })
				}
				if !lost(number) {
					a.send(numbered(number, 1, size))
				}
			}
			ways.ways[1] = func(number int) {
				if !lost(number + 2*batch) {
					other(number)
				}
			}
			ways.burst(count)
			if got := tv.until(upTo(count)); !slices.Equal(got, upTo(count)) {
				t.Errorf("%s, with lags of %v: %s", form, lags, difference(got, upTo(count)))
			}
		}
	}
}

// Each channel has a packet or two in flight on the slower path.
func TestManyChannelsKeepTheirOrderAtOnce(t *testing.T) {
	const channels, perSecond = 1000, 20_000
	n := startPlain(t, triangle("60ms"))
	first := ssm(inet.IPv4)
	n.set("r3", makeBeforeBreak+"config", `{"ordered-groups": "232.0.0.0/8", "merge-window": 1000}`)
	n.pointRoute(inet.IPv4, 0)
	n.inject("tv", "r3", reports(n.stranger("tv", inet.IPv4), n.addr("src", "src-r1", inet.IPv4), wire.Allow, consecutive(first, channels))...)
	n.awaitValue("r1", "/dataplane/state/counters/routes", fmt.Sprint(channels))
	access := n.tap("tv", "r3")
	stop := n.spray(first, channels, perSecond)
	await(t, "the streams", true, func() bool { return len(access.all()) > 3*channels })
	n.moveRoute(inet.IPv4, 1, channels)
	sent := stop()
	isData := func(d inet.Datagram) bool { return d.Protocol == inet.UDP }
	await(t, "packets", sent, func() int { return len(access.matching(isData)) })
	next := upTo(channels)
	for _, frame := range access.matching(isData) {
		d, _ := frame.Datagram()
		number := int(binary.BigEndian.Uint32(d.Payload[8:]))
		if want := next[number%channels]; number != want {
			t.Fatalf("%v has %d in place of %d", d.Dst, number, want)
		}
		next[number%channels] += channels
	}
}

func consecutive(first netip.Addr, count int) (groups []netip.Addr) {
	for group := first; len(groups) < count; group = group.Next() {
		groups = append(groups, group)
	}
	return groups
}

// The daemon is stopped until its ring has overflowed, in the middle of some datagram's fragments.
func TestAFullRingCostsOrderAndNoPacket(t *testing.T) {
	t.Parallel()
	const count = 5000
	n, c := twoPaths(t, inet.IPv4)
	n.keepOrder(c)
	tv, a := n.viewLive(c), n.feedOn("a", c)
	a.mtu = 600
	n.suspend("r1")
	for number := range count {
		a.send(numbered(number, 1, 1400))
	}
	n.must(n.Daemons["r1"].Process.Signal(unix.SIGCONT))
	tv.getsOnce(upTo(count))
	if n.mergeCounter("unordered") == 0 {
		t.Error("all packets could wait")
	}
}

// awaitLargeRing waits until the ring for early packets has grown, and the small one is gone.
func (n *network) awaitLargeRing() {
	n.t.Helper()
	pid := n.Daemons["r1"].Process.Pid
	isRing := func(text string) int {
		return map[bool]int{true: 1}[strings.Contains(text, fmt.Sprintf("map_type:\t%d\n", unix.BPF_MAP_TYPE_RINGBUF))]
	}
	await(n.t, "the large ring", true, func() bool { return mapMemory(pid) > 16<<20 && sum(fmt.Sprintf("/proc/%d/fdinfo/*", pid), isRing) == 4 })
}
