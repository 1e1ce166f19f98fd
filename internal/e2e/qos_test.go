package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const qosPath = "PIM/global/qos/"

func policy(f inet.Family, leaf string) string {
	return fmt.Sprintf("%spolicies/policy[groups=%v]/config/%s", qosPath, f.AllGroups(), leaf)
}

func offer(link, leaf string) string {
	return on(strings.TrimSuffix(qosPath, "/"), link, "config/"+leaf)
}

// awaitReserved waits for the kbit/s on each interface that has any.
func (n *network) awaitReserved(router string, want map[string]int) {
	n.t.Helper()
	await(n.t, router+"'s reservations", fmt.Sprint(want), func() string {
		got := map[string]int{}
		for _, l := range n.Links {
			name := l.Interface(router)
			if text := n.get(router, qosPath+"links/link[interface-id="+name+"]/state/reserved-bandwidth"); text != "" {
				got[name] = n.number(router, qosPath+"links/link[interface-id="+name+"]/state/reserved-bandwidth")
			}
		}
		return fmt.Sprint(got)
	})
}

// awaitFaults waits for them to read "ERROR SIDE LINK".
func (n *network) awaitFaults(router, want string) {
	n.t.Helper()
	await(n.t, router+"'s faults", want, func() string {
		root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.FaultsPath)
		n.must(err)
		var got []string
		for _, f := range show.Faults(root) {
			got = append(got, fmt.Sprint(f.Error, " ", f.Side, " ", f.Link))
		}
		return strings.Join(got, ", ")
	})
}

// This uses the first published numbers for the attributes and the message.
func TestEachQoSErrorIsReportedAndCleared(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv, noc]\nlinks: [[src, r1], [r1, r2], [r2, tv], [r1, noc]]")
		core, link := n.tap("r1", "r2"), n.addr("r1", "r1-r2", f)
		n.setAll(discovery+"config/enabled", "true", discovery+"config/attribute-type", "3",
			qosPath+"config/enabled", "true", qosPath+"config/attribute-type", "2", qosPath+"config/notify-allowed", "10.0.0.0/8 fd00::/8")
		n.set("r1", offer("r2", "reservable-bandwidth"), "1000", offer("r2", "latency"), "500", qosPath+"config/maximum-priority", "39")
		n.set("r2", qosPath+"config/stations", fmt.Sprintf(`["%v"]`, n.addr("noc", "r1-noc", f)), on(listeners(f), "tv", "config/accept-qos"), "true")
		n.ip("r2", "link set dev tv mtu 9000")
		station := n.launch("noc", n.process("station"))
		station.says(t, "Waiting")
		s := n.stream("src", ssm(f))
		tv := n.join("tv", s, traffic.Named).flows()

		for _, c := range []struct{ name, leaf, bad, good string }{
			{"MINIMUM_BANDWIDTH", "minimum-bandwidth", "1001", "1000"},
			{"PACKET_SIZE", "packet-size", "1501", "1500"},
			{"LATENCY", "latency", "500", "501"},
			{"PRIORITY", "priority", "40", "39"},
		} {
			n.set("r2", policy(f, c.leaf), c.bad)
			for _, r := range n.Routers {
				n.awaitFaults(r, fmt.Sprint(c.name, " DOWNSTREAM ", link))
				n.awaitLog(r, fmt.Sprintf(`cannot be met" channel=%v error=%s`, s.Channel, c.name))
			}
			station.says(t, fmt.Sprint(c.name, " FAILED on the downstream link ", link))
			out := n.show("r2", "faults") + n.show("r1", "reservations")
			if !regexp.MustCompile("(?s)" + c.name + " .*DOWNSTREAM.*unmet: " + c.name).MatchString(out) {
				t.Error("show says", out)
			}
			n.set("r2", policy(f, c.leaf), c.good)
			for _, r := range n.Routers {
				n.awaitFaults(r, "")
				n.awaitLog(r, fmt.Sprintf(`has passed" channel=%v error=%s`, s.Channel, c.name))
			}
			station.says(t, c.name+" recovered")
		}
		tv.flows().leavesWhole()
		got := core.attributeTypes(t)
		if got != "2 3" || len(core.matching(func(d inet.Datagram) bool { return wire.HasType(d, 9) })) != 8 {
			t.Errorf("the attributes are %q, or the failure messages are not 8 of type 9", got)
		}

		// Without the F flag, a fault stops the stream.
		n.set("r2", policy(f, "continue-on-failure"), "false", policy(f, "minimum-bandwidth"), "1001")
		tv = n.join("tv", s, traffic.Named)
		n.awaitValue("r1", fmt.Sprintf("%sreservations/reservation[group=%v][source=%v][interface-id=r2]/state/refused", qosPath, s.Group, s.Source), "true")
		core.silent(s)
		n.set("r1", offer("r2", "reservable-bandwidth"), "1001")
		tv.flows()
	})
}

func TestHostsAskThroughAProxy(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, home+"streams: {unused: {from: src, group: 232.9.9.9}}\nlisteners: {unused: {on: a, include: [unused]}}")
		n.set("r1", qosPath+"config/enabled", "true", qosPath+"config/notify-allowed", "10.0.0.0/8 fd00::/8",
			qosPath+"config/stations", fmt.Sprintf(`["%v"]`, n.addr("cam", "studio", f)), on(listeners(f), "wan", "config/accept-qos"), "true")
		n.set("gw", on(listeners(f), "lan", "config/accept-qos"), "true")
		s, lan, station := n.stream("src", ssm(f)), n.tap("a", "lan"), n.launch("cam", n.process("station --json"))
		station.says(t, "Waiting")
		first := n.spawn("a", "listen -i lan %v --include %v --min-bandwidth 900 --priority 34", s.Group, s.Source)
		n.awaitReserved("r1", map[string]int{"wan": 900})
		await(t, "the DSCP", 34, func() int {
			if frames := lan.packetsOf(s); len(frames) > 0 {
				return dscp(frames[len(frames)-1])
			}
			return -1
		})

		second := n.spawn("a", "listen -i lan %v --include %v --max-bandwidth 800", s.Group, s.Source)
		n.awaitFaults("r1", fmt.Sprint("MAXIMUM_BANDWIDTH DOWNSTREAM ", n.addr("r1", "wan", f)))
		n.awaitLog("r1", "error=MAXIMUM_BANDWIDTH")
		station.says(t, `"error":"MAXIMUM_BANDWIDTH".*"failed":true`)
		n.must(second.Process.Signal(syscall.SIGKILL))
		n.awaitFaults("r1", "")
		station.says(t, `"error":"MAXIMUM_BANDWIDTH".*"failed":false`)

		// The interface has no queues, so it can grant no depth.
		third := n.spawn("a", "listen -i lan %v --include %v --queue-depth 64", s.Group, s.Source)
		n.awaitFaults("r1", fmt.Sprint("QUEUE_DEPTH DOWNSTREAM ", n.addr("r1", "wan", f)))
		n.must(third.Process.Signal(syscall.SIGINT))
		n.awaitFaults("r1", "")

		n.join("b", s, traffic.Named).flows()
		n.must(first.Process.Signal(syscall.SIGINT))
		n.awaitReserved("r1", nil)
	})
}

func dscp(f testkit.Frame) int {
	if ip := f.Data[14:]; ip[0]>>4 == 6 {
		return int(ip[0]&0x0f)<<2 | int(ip[1]>>6)
	}
	return int(f.Data[15] >> 2)
}

func TestMaximumBandwidthHoldsOneBranchAlone(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		const depth = 50 * time.Millisecond // of the bucket
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv, pc]\nlinks: [[src, r1], [r1, r2], [r2, tv], [r1, pc]]")
		s, size := n.sender("src", ssm(f), 500), float64(500+8+[]int{20, 40}[f])
		limit := int(size) * 8 * rate / 1000 / 2 // half the stream, in kbit/s
		n.setAll(qosPath+"config/enabled", "true")
		n.set("r2", policy(f, "maximum-bandwidth"), fmt.Sprint(limit), policy(f, "priority"), "26")
		offered, core := n.tap("pc", "r1"), n.tap("r2", "r1")
		tv, pc := n.join("tv", s, traffic.Named), n.join("pc", s, traffic.Named)
		n.awaitRoute("r1", s.Channel, "src>pc,r2 CONNECTED")
		policed := fmt.Sprintf("%sreservations/reservation[group=%v][source=%v][interface-id=r2]/state/counters/policed", qosPath, s.Group, s.Source)
		n.awaitValue("r1", policed, "0")
		s.Count = uint64(3 * rate)
		<-s.Start(t.Context()).Done()
		pc.leavesWhole()
		await(t, "the packets that passed or were policed", 2*3*rate, func() int {
			return len(offered.packetsOf(s)) + len(core.packetsOf(s)) + n.number("r1", policed)
		})

		// A sender that the machine stalls leaves the bucket idle.
		all, passed := offered.packetsOf(s), core.packetsOf(s)
		span, busy := all[len(all)-1].Timestamp.Sub(all[0].Timestamp), time.Duration(0)
		for at := range all[1:] {
			busy += min(all[at+1].Timestamp.Sub(all[at].Timestamp), depth/2)
		}
		packets := func(d time.Duration) float64 { return d.Seconds() * float64(limit) * 1000 / 8 / size }
		if got := float64(len(passed)); got > 1.02*packets(span+depth)+2 || got < 0.9*packets(busy) || tv.Tally().Received == 0 {
			t.Errorf("%v packets passed in %v, where the limit is %v", got, span, packets(span))
		}
		if marked, plain := dscp(passed[0]), dscp(all[0]); marked != 26 || plain != 0 {
			t.Errorf("the DSCPs are %d and %d", marked, plain)
		}
	})
}

func TestReservedStreamCrossesAnOverloadedLink(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.setAll(qosPath+"config/enabled", "true")
		n.set("r1", offer("r2", "link-bandwidth"), "2000", on("PIM", "r2", "config/hello-interval"), "1", on("PIM", "r2", "config/dead-timer"), "30")
		n.set("r2", fmt.Sprintf("%spolicies/policy[groups=%v/%d]/config/minimum-bandwidth", qosPath, ssm(f), ssm(f).BitLen()), "800")
		flood, err := n.Sender(&lab.Stream{From: "src", Group: ssm(f).Next(), Rate: 1000, Size: 1200})
		n.must(err)
		defer flood.Close()
		s := n.sender("src", ssm(f), 100)
		tv, other := n.join("tv", s, traffic.Named), n.join("tv", flood, traffic.Named)
		n.awaitReserved("r1", map[string]int{"r2": 800})
		flood.Start(t.Context())
		s.Start(t.Context())
		queues := func() string {
			out, _ := n.command("r1", "tc", "-s", "class", "show", "dev", "r2")
			return out
		}
		await(t, "a full queue", true, func() bool { return regexp.MustCompile(`dropped [1-9]\d\d`).MatchString(queues()) })

		// Nor does PIM wait behind the flood.
		core, joined := n.tap("r2", "r1"), other.Tally().Received
		await(t, "Hellos", true, func() bool {
			return len(core.matching(func(d inet.Datagram) bool { return wire.HasType(d, wire.TypeHello) && d.Family() == f })) >= 3
		})
		tv.flows().leavesWhole()
		if got := other.Tally().Received; got == joined || got > flood.Sent()/2 {
			t.Errorf("%d of the flood's %d packets came", got, flood.Sent())
		}
		n.awaitReserved("r1", nil)
		await(t, "the classes", 2, func() int { return strings.Count(queues(), "class htb") })
		n.must(n.Daemons["r1"].Stop(sigterm))
		out := queues()
		if out != "" {
			t.Error("the daemon left", out)
		}
	})
}

// awaitQueues waits for an interface's HTB classes, and the limits of their FIFOs.
func (n *network) awaitQueues(router, link, want string) {
	n.t.Helper()
	await(n.t, router+"'s queues", want, func() string {
		classes, _ := n.command(router, "tc", "class", "show", "dev", link)
		qdiscs, _ := n.command(router, "tc", "qdisc", "show", "dev", link)
		return fmt.Sprint(strings.Count(classes, "class htb"), " classes ", regexp.MustCompile(`pfifo_fast|limit \d+p`).FindAllString(strings.Join(slices.Sorted(strings.Lines(qdiscs)), ""), -1))
	})
}

func TestFailureGoesDownTheTreeAndReleasesAQueue(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1, r2, r3]\nhosts: [src, tv]\nlinks: [[src, r1], [r1, r2], [r2, r3], [r3, tv]]")
		n.setAll(qosPath+"config/enabled", "true", qosPath+"config/release-on-failure", "true")
		for router, link := range map[string]string{"r1": "r2", "r2": "r3", "r3": "tv"} {
			n.set(router, offer(link, "link-bandwidth"), "100000")
		}
		n.set("r3", policy(f, "minimum-bandwidth"), "2000", policy(f, "queue-depth"), "700")
		tv := n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows()
		n.awaitQueues("r1", "r2", "3 classes [limit 700p pfifo_fast]")
		n.set("r3", policy(f, "queue-depth"), "900")
		n.awaitQueues("r1", "r2", "3 classes [limit 900p pfifo_fast]")

		n.set("r1", offer("r2", "maximum-queue-depth"), "899")
		n.awaitFaults("r3", fmt.Sprint("QUEUE_DEPTH DOWNSTREAM ", n.addr("r1", "r1-r2", f)))
		n.awaitQueues("r1", "r2", "3 classes [pfifo_fast]")
		n.awaitQueues("r2", "r3", "2 classes [pfifo_fast]")
		n.awaitReserved("r3", nil)
		if out := n.show("r3", "reservations"); !regexp.MustCompile(`900 .*released`).MatchString(out) {
			t.Error("show says", out)
		}

		n.set("r1", offer("r2", "maximum-queue-depth"), "900")
		n.awaitFaults("r3", "")
		n.awaitQueues("r2", "r3", "3 classes [limit 900p pfifo_fast]")
		n.awaitReserved("r3", map[string]int{"tv": 2000})
		tv.flows().leavesWhole()
	})
}

// A release knows neither the depth of a queue nor the messages that go hop by hop.
func TestQoSBesideAReleasedRouter(t *testing.T) {
	t.Parallel()
	needRoot(t)
	released.Each(t, func(t *testing.T, r released.Release) {
		f := inet.IPv4
		n := startWith(t, "routers: [r1, r2, r3]\nhosts: [src, tv]\nlinks: [[src, r1], [r1, r2], [r2, r3], [r3, tv]]", releasedDaemons(t, r))
		for _, router := range []string{"r1", "r3"} {
			n.Daemons[router].Binary = coppice(t)
			n.restart(router, syscall.SIGUSR2)
		}
		n.setAll(qosPath+"config/enabled", "true")
		n.set("r1", offer("r2", "reservable-bandwidth"), "1000")
		n.set("r3", offer("tv", "link-bandwidth"), "100000",
			policy(f, "minimum-bandwidth"), "2000", policy(f, "queue-depth"), "700")
		tv := n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows()
		n.awaitReserved("r2", map[string]int{"r3": 2000})
		n.awaitFaults("r1", fmt.Sprint("MINIMUM_BANDWIDTH DOWNSTREAM ", n.addr("r1", "r1-r2", f)))
		n.awaitFaults("r3", fmt.Sprint("QUEUE_DEPTH UPSTREAM ", n.addr("r3", "r2-r3", f)))
		tv.flows().leavesWhole()
		if sent := n.number("r1", qosPath+"state/counters/notices-sent"); sent > 0 {
			t.Errorf("the release was sent %d messages", sent)
		}
	})
}
