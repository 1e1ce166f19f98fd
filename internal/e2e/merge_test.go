package e2e

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// fewCases checks a property with real packets. The flags of rapid can ask for more, and for other seeds.
func fewCases(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	propertyDefaults()
	rapid.Check(t, property)
}

var propertyDefaults = sync.OnceFunc(func() {
	defaults := map[string]string{"rapid.checks": "20", "rapid.seed": "1", "rapid.nofailfile": "true"}
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		_ = flag.Set(name, value) // rapid has defined it
	}
})

// mapMemory returns the octets of a daemon's maps. Before Linux 6.4 the kernel only estimates them.
func mapMemory(pid int) int {
	return sum(fmt.Sprintf("/proc/%d/fdinfo/*", pid), func(text string) int {
		if !strings.Contains(text, "map_type") {
			return 0
		}
		return field("memlock")(text)
	})
}

func TestAnIdleRoutersMapsAreSmall(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.viewLive(c)
	if octets := mapMemory(n.Daemons["r1"].Process.Pid); octets < 1e6 || octets >= 10e6 {
		t.Errorf("they take %d octets", octets)
	}
}

// Each channel needs 4 of the 40 places.
func TestWithLittleRoomChannelsMoveInBatches(t *testing.T) {
	t.Parallel()
	const channels = 30
	n := startPlain(t, triangle("20ms"))
	n.set("r3", makeBeforeBreak+"config/merge-capacity", "40")
	_, receivers := n.channels(ssm(inet.IPv4), channels, lab.Stream{Rate: 20, Size: 188}, traffic.Named)
	n.pointRoute(inet.IPv4, 0)
	mostQueued, mostMoving := 0, 0
	await(t, "switches", channels, func() int {
		phases := map[string]int{}
		for _, r := range n.routes("r3") {
			phases[r.SwitchPhase]++
		}
		mostQueued, mostMoving = max(mostQueued, phases["QUEUED"]), max(mostMoving, phases["WAITING"]+phases["DRAINING"])
		return n.number("r3", makeBeforeBreak+"state/counters/switches")
	})
	if mostQueued == 0 || mostMoving == channels {
		t.Errorf("at most %d were queued, and %d moved at once", mostQueued, mostMoving)
	}
	for _, r := range receivers {
		r.gets(r.Tally().Received + 2)
		r.leavesWhole()
	}
}

func TestLiveLiveSaysWhatItLeavesUnprotected(t *testing.T) {
	t.Parallel()
	n, quiet := twoPaths(t, inet.IPv4)
	busy := inet.Channel{Source: quiet.Source, Group: quiet.Group.Next()}
	policy := func(rest string) string { return livePolicy(inet.IPv4, rest) }
	n.set("r1", policy("config"), "{}", makeBeforeBreak+"config/merge-capacity", "20")
	n.awaitValue("r1", policy("state/status"), "IDLE")
	n.view(quiet, viewersPort)
	n.awaitValue("r1", routePath(quiet, "state/protection"), "NO_SECOND_PATH")
	n.awaitValue("r1", policy("state/status"), "NONE_PROTECTED")
	n.awaitLog("r1", "live-live does not protect a channel")

	tv := n.viewLive(busy)
	n.awaitValue("r1", policy("state/status"), "ALL_PROTECTED")
	stop := n.samePackets(busy, 20, 0).play(t)
	n.awaitValue("r1", routePath(busy, "state/switch/phase"), "QUEUED")
	n.awaitValue("r1", policy("state/status"), "SOME_PROTECTED")
	n.awaitValue("r1", policy("state/unprotected-channels"), "1")
	out, _ := n.command("r1", coppice(t), "show", "routes", "--run-dir", n.Daemons["r1"].Dir)
	if !strings.Contains(out, "unprotected: NO_ROOM") {
		t.Errorf("show routes prints\n%s", out)
	}

	n.set("r1", makeBeforeBreak+"config/merge-capacity", "10000")
	n.awaitValue("r1", policy("state/protected-channels"), "2")
	tv.getsOnce(upTo(stop()))
}

// secondEncoder marks the numbers of the one beyond b.
const secondEncoder = 1 << 20

// twoEncoders send different packets from one address. Both stuff their streams with the same packet.
func (n *network) twoEncoders(c inet.Channel) *duet {
	p := &duet{}
	for way, link := range []string{"a", "b"} {
		f := n.feedOn(link, c)
		p.ways[way] = func(number int) {
			f.send(plain(way*secondEncoder + number))
			if number%5 == 0 {
				f.send(plain(-1))
			}
		}
	}
	return p
}

// encoders lists whose packets came, run by run.
func (v *screen) encoders() (runs []int) {
	for _, number := range v.numbers() {
		if number >= 0 {
			runs = append(runs, number/secondEncoder)
		}
	}
	return slices.Compact(runs)
}

func TestPathsThatShareNoPacketsChangeOverOnce(t *testing.T) {
	t.Parallel()
	together(t, []string{"IPv4", "IPv6", "IPv4 in order"}, func(t *testing.T, name string) {
		n, c := twoPaths(t, map[bool]inet.Family{true: inet.IPv6}[name == "IPv6"])
		n.set("r1", makeBeforeBreak+"config/merge-window", "400")
		if name == "IPv4 in order" {
			n.keepOrder(c)
		}
		tv := n.view(c, viewersPort)
		n.awaitRoute("r1", c, "a>tv JOINED")
		ways := n.twoEncoders(c)
		ways.play(t)
		ways.runs(t, 50)
		n.switchTo("b", c)
		n.switchTo("a", c)
		if runs := tv.encoders(); !slices.Equal(runs, []int{0, 1, 0}) {
			t.Errorf("the encoders came as %v", runs)
		}
	})
}

func TestLiveLiveForwardsOneOfTwoEncoders(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", makeBeforeBreak+"config/merge-window", "400")
	tv, ways := n.viewLive(c), n.twoEncoders(c)
	ways.play(t)
	n.awaitValue("r1", routePath(c, "state/protection"), "DIFFERENT_PACKETS")
	ways.cut[0].Store(true)
	await(t, "the other encoder", 2, func() int { return len(tv.encoders()) })
	ways.cut[0].Store(false)
	ways.runs(t, 200)
	if runs := tv.encoders(); !slices.Equal(runs, []int{0, 1}) {
		t.Errorf("the encoders came as %v", runs)
	}
}

// What leaves the router must cover each datagram exactly once, whichever path is ahead with which piece.
func TestMergeIsExactWhateverTheFragments(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", makeBeforeBreak+"config/merge-window", "5000")
	access := n.tap("tv", "r1")
	fewCases(t, func(t *rapid.T) {
		const count = 12
		c.Group = c.Group.Next()
		tv, feeds := n.viewLive(c), [2]feed{n.feedOn("a", c), n.feedOn("b", c)}
		defer tv.leave()
		size := rapid.SampledFrom([]int{700, 1400, 4000}).Draw(t, "size")
		var queues [2][][]byte
		for way := range feeds {
			feeds[way].mtu = rapid.SampledFrom([]int{1500, 1280, 576}).Draw(t, "mtu")
			feeds[way].send(numbered(1000, 1, 100)) // by which the paths are known to be of one stream
			for number := range count {
				queues[way] = append(queues[way], feeds[way].packets(numbered(1001+number, 1, size))...)
			}
		}
		for len(queues[0])+len(queues[1]) > 0 {
			if way := rapid.IntRange(0, 1).Draw(t, "way"); len(queues[way]) > 0 {
				feeds[way].sendPacket(queues[way][0])
				queues[way] = queues[way][1:]
			}
		}
		feeds[0].send(numbered(1001+count, 1, 100))
		want := upTo(1002 + count)[1000:]
		if got := tv.until(want); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			t.Fatalf("got %v", got)
		}
		octets := 0
		await(n.t, "the last packet on the link", true, func() bool {
			octets = 0
			for _, frame := range access.matching(func(d inet.Datagram) bool { return d.Dst == c.Group && d.Protocol == inet.UDP }) {
				d, _ := frame.Datagram()
				octets += len(d.Payload)
			}
			return octets >= count*(8+size)+2*108
		})
		if octets != count*(8+size)+2*108 {
			t.Fatalf("%d octets left the router", octets)
		}
	})
}

// The Registers have whole datagrams, and the source's own tree brings their fragments.
func TestRegistersMergeWithFragments(t *testing.T) {
	t.Parallel()
	together(t, []string{"in any order", "in order"}, func(t *testing.T, order string) {
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, r2], mtu: 1280}, [r2, tv]]")
		n.staticRP(inet.IPv4, n.addr("r2", "r2-tv", inet.IPv4))
		n.set("r2", makeBeforeBreak+"config/merge-window", "1000")
		if order == "in order" {
			n.set("r2", makeBeforeBreak+"config/ordered-groups", "239.0.0.0/8")
		}
		s := n.sender("src", asm(inet.IPv4), 1400)
		tv := n.join("tv", s, traffic.AnySource)
		n.awaitRoute("r2", inet.AnySource(s.Group), ">tv AT_RP")
		s.Send(1) // r1 keeps no order among the packets that come before it has a route
		await(t, "the first packet", 1, func() uint64 { return tv.Tally().Received })
		s.Start(t.Context())
		n.awaitValue("r2", routePath(s.Channel, "state/tree"), "SOURCE")
		n.awaitValue("r2", routePath(s.Channel, "state/switch"), "")
		tv.flows().leavesWhole()
		if n.number("r2", makeBeforeBreak+"state/counters/merged-copies") == 0 || order == "in order" && tv.Tally().Reordered > 0 {
			t.Errorf("got %+v, with %s", tv.Tally(), n.get("r2", makeBeforeBreak+"state/counters"))
		}
	})
}

func TestLiveLiveCoversAProxysUpstreamLinks(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1]\nproxies: {gw: [a, b]}\nhosts: [src, tv]\nlinks: [[src, r1], {name: a, nodes: [r1, gw]}, {name: b, nodes: [r1, gw]}, [gw, tv]]")
		n.staticRP(f, n.addr("r1", "src-r1", f))
		n.set("gw", livePolicy(f, "config"), "{}")
		s := n.sender("src", asm(f), 100)
		tv := n.join("tv", s, traffic.AnySource)
		n.awaitRoute("r1", inet.AnySource(s.Group), ">a,b AT_RP")
		s.Start(t.Context())
		n.awaitValue("gw", routePath(s.Channel, "state/protection"), "PROTECTED")
		for _, link := range []string{"a", "b"} {
			tv.flows()
			n.must(n.Cut(n.Link(link), "r1", lab.Sending))
			tv.flows()
			n.must(n.Mend(n.Link(link)))
		}
		tv.flows().leavesWhole()
	})
}
