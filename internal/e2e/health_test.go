package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/inet"
)

const monitoring = "MCAST/monitoring/"

func (n *network) monitorAll() { n.setAll(monitoring+"config/groups", `["224.0.0.0/4", "ff00::/8"]`) }

func (n *network) health(router string, c inet.Channel) (h show.Health) {
	n.t.Helper()
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), routePath(c, "health"))
	n.must(err)
	if rows := show.Healths(root); len(rows) > 0 {
		return rows[0]
	}
	return h
}

// counts leaves out the figures that are times.
func counts(f meter.Figures) string {
	f.Jitter, f.DelayFactor, f.LongestGap = nil, nil, 0
	return strings.TrimSuffix(f.String(), ", longest gap 0.00 ms")
}

func (n *network) awaitCounts(router string, c inet.Channel, want string) {
	n.t.Helper()
	await(n.t, router+" on "+c.String(), want, func() string { return counts(n.health(router, c).Figures) })
}

func TestCountersTellWhatBecameOfEachPacket(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1]\nhosts: [src, tv, pc]\nlinks: [{name: a, nodes: [src, r1]}, {name: b, nodes: [src, r1]}, [r1, tv], {nodes: [r1, pc], mtu: 1280}]")
		c := inet.Channel{Source: n.addr("src", "a", f), Group: ssm(f)}
		for _, link := range []string{"tv", "pc"} {
			n.set("r1", on(listeners(f), link, fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config/source", c.Group)), c.Source.String())
		}
		n.awaitRoute("r1", c, "a>pc,tv CONNECTED")
		if at := n.get("r1", routePath(c, "state/counters/last-packet")); at != "" {
			t.Error("before any packet, the last was at", at)
		}
		multicast := func(link, leaf string) int {
			return n.number("r1", "/interfaces/interface[name="+link+"]/state/counters/"+leaf+"-multicast-pkts")
		}
		in, out := multicast("a", "in"), multicast("tv", "out")

		right, wrong, short := n.feedOn("a", c), n.feedOn("b", c), n.feedOn("a", c)
		short.ttl = 1
		for _, batch := range []struct {
			feed        feed
			count, size int
		}{{right, 100, 100}, {wrong, 3, 100}, {short, 5, 100}, {right, 7, 1400}} {
			for range batch.count {
				batch.feed.send(make([]byte, batch.size))
			}
		}
		n.tcOn("r1", "qdisc add dev tv root pfifo limit 0")
		for range 11 {
			right.send(make([]byte, 100))
		}

		header := map[inet.Family]int{inet.IPv4: 28, inet.IPv6: 48}[f]
		for leaf, want := range map[string]any{
			"state/counters/packets": 123, "state/drops/wrong-interface": 3, "state/drops/ttl-expired": 5, "state/drops/too-big": 7, "state/drops/send-failed": 11,
			"tv/packets": 107, "tv/octets": 100*100 + 7*1400 + 107*header, "tv/dropped": 11, "tv/last-drop": "SEND_FAILED",
			"pc/packets": 111, "pc/dropped": 7, "pc/last-drop": "TOO_BIG",
		} {
			if link, rest, _ := strings.Cut(leaf, "/"); link != "state" {
				leaf = "branches/branch[interface-id=" + link + "]/state/counters/" + rest
			}
			n.awaitValue("r1", routePath(c, leaf), fmt.Sprint(want))
		}
		const chatter = 20 // of the protocols
		in, out = multicast("a", "in")-in-123, multicast("tv", "out")-out-118
		if route := n.routes("r1")[0]; in < 0 || in > chatter || out < 0 || out > chatter || !route.LastPacket.After(route.Created) {
			t.Errorf("the interfaces count %d and %d too many, with %+v", in, out, route)
		}
	})
}

// The source's own packet makes the route at r1, and goes to the RP in a Register. So the first
// ones are measured and counted in the daemons, and the rest in the kernel.
func TestHealthIsExactFromTheFirstRegister(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.monitorAll()
		n.staticRP(f, n.addr("r2", "r1-r2", f))
		c := inet.Channel{Source: n.addr("src", "src-r1", f), Group: asm(f)}
		tv, source := n.view(inet.AnySource(c.Group), viewersPort), n.feedOn("r1", c)
		n.awaitValue("r2", routePath(inet.AnySource(c.Group), "state/upstream-state"), "AT_RP")
		sent := 0
		for number := uint64(0); number < 60 || n.get("r1", routePath(c, "state/register-state")) != "PRUNE"; number++ {
			if number != 1 && number != 50 {
				source.send(payloads.Mold("SESSION001", 3*number, 3))
				sent++
			}
			await(t, "the packet", sent, func() int { return len(tv.all()) })
		}
		for _, router := range n.Routers {
			n.awaitCounts(router, c, "MOLD_UDP64, 6 lost, 0 duplicated, 2 gaps")
		}
		n.awaitValue("r2", routePath(c, "branches/branch[interface-id=tv]/state/counters/packets"), fmt.Sprint(sent))
	})
}

// The paths are 300 packets apart, and each loses a tenth. The stream's numbers wrap meanwhile.
func TestHealthIsExactOnTwoPaths(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const count, first = 3000, 65000
		n, c := twoPaths(t, f)
		n.set("r1", monitoring+"config/groups", c.Group.String(), makeBeforeBreak+"config/merge-window", "5000")
		tv := n.viewLive(c)
		p := &duet{lags: [2]int{0, 300}}
		var brought [2]int
		for way, link := range []string{"a", "b"} {
			feed := n.feedOn(link, c)
			p.ways[way] = func(number int) {
				if number < 400 || number%10 != 3+way && number%500 != 499 || number == count-1 {
					feed.send(rtp(number, uint16(first+number), 7))
					brought[way]++
				}
			}
		}
		p.burst(count)
		want := slices.DeleteFunc(upTo(count), func(number int) bool { return number%500 == 499 && number < count-1 })
		reordered := tv.getsOnce(want)
		if h := n.health("r1", c); h.Kind != "RTP" || *h.Lost != 5 || *h.Repeated != 0 || int(*h.Reordered) != reordered || reordered == 0 {
			t.Errorf("the viewer got %d out of order, and the router has %v", reordered, h.Figures)
		}
		for way, path := range []string{"first-path", "second-path"} {
			n.awaitValue("r1", routePath(c, "state/switch/counters/"+path+"/packets"), fmt.Sprint(brought[way]))
		}
		n.awaitValue("r1", routePath(c, "health/state/lost"), "5")
	})
}

func TestHealthGoesByItsSettingsAndSurvivesAnything(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	var channels [3]inet.Channel
	var feeds [3]feed
	for i, group := range consecutive(ssm(inet.IPv4), 3) {
		channels[i] = inet.Channel{Source: n.addr("src", "src-r1", inet.IPv4), Group: group}
		feeds[i] = n.feedOn("r1", channels[i])
		n.view(channels[i], viewersPort)
		n.awaitRoute("r1", channels[i], "src>tv CONNECTED")
	}
	n.set("r1", monitoring+"config/groups", channels[1].Group.String()+"/32", monitoring+"channels/channel[name=Quotes]/config",
		fmt.Sprintf(`{"groups": "%v", "kind": "SEQUENCE", "sequence-offset": 2, "sequence-length": 1}`, channels[0].Group))
	random := rand.NewChaCha8([32]byte{})
	for number := range 3000 {
		noise := make([]byte, 1+random.Uint64()%8*188-uint64(number%2))
		_, _ = random.Read(noise)
		feeds[1].send(noise)
		feeds[2].send(noise)
		if number%1000 != 500 {
			feeds[0].send([]byte{0x80, 33, byte(number)})
		}
	}
	n.awaitCounts("r1", channels[0], "SEQUENCE, 3 lost, 0 duplicated, 3 gaps")
	n.awaitCounts("r1", channels[1], "OTHER, not numbered, so loss cannot be counted")
	n.awaitValue("r1", routePath(channels[1], "branches/branch[interface-id=tv]/state/counters/packets"), "3000")
	if other := n.get("r1", routePath(channels[2], "health")); other != "" {
		t.Error("a group that is not monitored has", other)
	}
	n.wantMatches("show health", n.show("r1", "health"), `232.1.1.1 +Quotes +\w+ +SEQUENCE +[0-9.]+ +3 +0 +0 `, `232.1.1.2 +- +\w+ +OTHER +[0-9.]+ +- +- `)

	// The next daemon counts afresh, and takes the takeover for no fault.
	n.restart("r1", syscall.SIGUSR2)
	for number := range 10 {
		feeds[0].send([]byte{0, 0, byte(number)})
	}
	n.awaitCounts("r1", channels[0], "SEQUENCE, 0 lost, 0 duplicated")
	n.unset("r1", strings.TrimSuffix(monitoring, "/"))
	n.awaitValue("r1", routePath(channels[0], "health"), "")
}

// damage loses, repeats and swaps datagrams at known places, and knocks some stuffing out of sync.
type damage struct {
	lost, repeated, swapped, garbled, sent atomic.Int64

	held []byte
}

const damagedDatagrams = 900

func (d *damage) pass(number int, payload []byte, send func([]byte)) {
	if number >= damagedDatagrams {
		return
	}
	if last := payload[len(payload)-188:]; number > 10 && last[1] == 0x1f && last[2] == 0xff && d.garbled.Load() < 3 && number%100 < 20 {
		last[0] = 0
		d.garbled.Add(1)
	}
	switch number % 100 {
	case 30, 31, 60:
		d.lost.Add(1)
	case 45:
		d.repeated.Add(1)
		send(payload)
		send(payload)
	case 80:
		d.held = slices.Clone(payload)
	case 81:
		d.swapped.Add(1)
		send(payload)
		send(d.held)
	default:
		send(payload)
	}
	d.sent.Add(1)
}

func tsharkSays(t *testing.T, file, protocol string, args ...string) string {
	t.Helper()
	testkit.Need(t, "tshark")
	args = append([]string{"-n", "-r", file, "-d", fmt.Sprintf("udp.port==%d,%s", viewersPort, protocol)}, args...)
	out, err := exec.CommandContext(t.Context(), "tshark", args...).Output()
	testkit.Must(t, err)
	return string(out)
}

// The router, coppice listen and tshark each judge what ffmpeg has sent, after known damage.
func TestHealthOfTelevisionAgreesWithTshark(t *testing.T) {
	t.Parallel()
	file := programme(t)
	together(t, []string{"mpegts", "rtp_mpegts"}, func(t *testing.T, format string) {
		n := startPlain(t, single)
		n.monitorAll()
		c := inet.Channel{Source: n.addr("src", "src-r1", inet.IPv4), Group: ssm(inet.IPv4)}
		listen := n.spawn("tv", "listen -i r1 %v --include %v --json --strict", c.Group, c.Source)
		n.awaitRoute("r1", c, "src>tv CONNECTED")
		arrivals, source := n.tap("r1", "src"), n.feedOn("r1", c)
		var d damage
		n.relay(viewersPort, func(number int, payload []byte) { d.pass(number, payload, source.send) })
		scheme := map[string]string{"mpegts": "udp://127.0.0.1:%d?pkt_size=1316&bitrate=3300000", "rtp_mpegts": "rtp://127.0.0.1:%d"}[format]
		n.broadcast(t, file, format, fmt.Sprintf(scheme, viewersPort))
		await(t, "the programme", damagedDatagrams, d.sent.Load)

		total := damagedDatagrams - d.lost.Load() + d.repeated.Load()
		n.awaitValue("r1", routePath(c, "state/counters/packets"), fmt.Sprint(total))
		datagrams := func() []testkit.Frame {
			return arrivals.matching(func(d inet.Datagram) bool { return d.Dst == c.Group })
		}
		await(t, "the capture", int(total), func() int { return len(datagrams()) })
		captured, h := capture(t, datagrams()), n.health("r1", c)

		protocol := map[string]string{"mpegts": "mp2t", "rtp_mpegts": "rtp"}[format]
		drops := tsharkSays(t, captured, protocol, "-T", "fields", "-e", "mp2t.cc.drop")
		t.Logf("%v; tshark has %d breaks of continuity", h.Figures, strings.Count(drops, "1"))
		if *h.ContinuityErrors == 0 || int(*h.ContinuityErrors) != strings.Count(drops, "1") || int64(*h.SyncErrors) != d.garbled.Load() || h.DelayFactor == nil {
			t.Errorf("%d packets were garbled", d.garbled.Load())
		}
		if format == "rtp_mpegts" {
			expectRTP(t, h, &d, tsharkSays(t, captured, protocol, "-q", "-z", "rtp,streams"))
		} else if h.Kind != "MPEG_TS" || h.Lost != nil || d.garbled.Load() == 0 {
			t.Error("it is no bare transport stream, or one with no stuffing")
		}

		listen.says(t, regexp.QuoteMeta(strings.TrimPrefix(counts(h.Figures), h.Kind)))
		n.must(listen.Process.Signal(syscall.SIGINT))
		passed := listen.Wait() == nil
		var readings []traffic.Reading
		n.must(json.Unmarshal(listen.out.Bytes(), &readings))
		if got := readings[0].Health; passed || counts(got) != counts(h.Figures) || *got.MediaLost != *h.MediaLost {
			t.Errorf("listen has %v, and passes it: %v", got, passed)
		}
	})
}

func expectRTP(t *testing.T, h show.Health, d *damage, streams string) {
	t.Helper()
	// The columns are the loss, and then the least, mean and most of the spacing and of the jitter.
	m := regexp.MustCompile(`(-?\d+) \(.*%\)(?: +[0-9.]+){3} +([0-9.]+) +[0-9.]+ +([0-9.]+)`).FindStringSubmatch(streams)
	if m == nil {
		t.Fatal(streams)
	}
	lost, _ := strconv.ParseInt(m[1], 10, 64) // RFC 3550 sets repeats against losses
	least, _ := strconv.ParseFloat(m[2], 64)
	most, _ := strconv.ParseFloat(m[3], 64)
	exact := int64(*h.Lost) == d.lost.Load() && int64(*h.Repeated) == d.repeated.Load() && int64(*h.Reordered) == d.swapped.Load()
	jitter := float64(*h.Jitter) / 1e3
	if h.Kind != "RTP_MPEG_TS" || !exact || lost != int64(*h.Lost-*h.Repeated) || jitter < least || jitter > most || int64(*h.MediaLost) != 7*(d.lost.Load()+d.swapped.Load()) {
		t.Errorf("%d were lost, %d repeated and %d swapped; tshark says\n%s", d.lost.Load(), d.repeated.Load(), d.swapped.Load(), streams)
	}
}

// Early packets wait in the daemon, which has the programs measure them as it lets them out.
func TestHealthOfAnOrderedGroupIsThatOfItsViewer(t *testing.T) {
	t.Parallel()
	const count = 2000
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", monitoring+"config/groups", c.Group.String(), makeBeforeBreak+"config/merge-window", "5000", makeBeforeBreak+"config/ordered-groups", c.Group.String())
	tv := n.viewLive(c)
	p := &duet{lags: [2]int{0, 100}}
	for way, link := range []string{"a", "b"} {
		feed := n.feedOn(link, c)
		p.ways[way] = func(number int) {
			if number < 200 || number%10 != 3+5*way {
				feed.send(payloads.RTP(7, uint16(number), 0, append(payloads.TS(uint64(number))[:6*188], numberedNull(number)...)))
			}
		}
	}
	p.play(t)
	p.runs(t, count)
	await(t, "packets that have waited", true, func() bool { return n.mergeCounter("released") > 0 && len(tv.all()) > count/2 })
	if got := counts(n.health("r1", c).Figures); !slices.IsSorted(tv.numbers()) || got != "RTP_MPEG_TS, 0 lost, 0 duplicated, 0 continuity errors, 0 sync errors" {
		t.Error(got)
	}
}

// numberedNull is a packet of stuffing that ends as a screen expects.
func numberedNull(number int) []byte {
	return binary.BigEndian.AppendUint64(payloads.TSPacket(0x1fff, 0)[:180], uint64(number))
}

// One packet stands for forty datagrams, of which the sender has left two out.
func TestHealthLooksIntoEachSegment(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, single)
		n.monitorAll()
		c := inet.Channel{Source: n.addr("src", "src-r1", f), Group: ssm(f)}
		n.view(c, viewersPort)
		n.awaitRoute("r1", c, "src>tv CONNECTED")
		var all []byte
		for number := range uint64(42) {
			if number != 10 && number != 30 {
				all = append(all, payloads.RTP(7, uint16(number), 0, payloads.TS(number))...)
			}
		}
		n.sendFrom("src", "r1", c, all, len(all)/40)
		n.awaitCounts("r1", c, "RTP_MPEG_TS, 2 lost, 0 duplicated, 2 gaps, 4 continuity errors, 0 sync errors")
		n.awaitValue("r1", routePath(c, "branches/branch[interface-id=tv]/state/counters/packets"), "40")
	})
}
