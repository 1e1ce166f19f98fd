package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

const twoWays = "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], {name: a, nodes: [r1, r2]}, {name: b, nodes: [r1, r2], cost: 2}, [r2, tv]]"

// BenchmarkScale has one last-hop router do each kind of work for ever more channels.
// The sizes take turns, since the machine's speed drifts.
func BenchmarkScale(b *testing.B) {
	for range 3 {
		for _, channels := range []int{1000, 10_000, 100_000, 1_000_000} {
			b.Run(fmt.Sprint("IPv4/", channels), func(b *testing.B) { scale(b, inet.IPv4, channels, 1) })
		}
		b.Run("IPv6/100000", func(b *testing.B) { scale(b, inet.IPv6, 100_000, 1) })
		b.Run("IPv6/scattered", func(b *testing.B) { scale(b, inet.IPv6, 100_000, 257) }) // no two in a page of an table.Table
	}
}

func scale(b *testing.B, f inet.Family, channels, stride int) {
	n, row := start(b, twoWays), fmt.Sprint(channels, " ", f, map[bool]string{true: ", scattered"}[stride > 1])
	n.setAll("PIM/global/config/maximum-routes", "1000000", makeBeforeBreak+"config/switch-timeout", "1", on("PIM", "a", "config/join-prune-interval"), "255",
		on("PIM", "b", "config/join-prune-interval"), "255", "/dataplane/config/hold-time", "600")
	// Nobody answers the queries, so the sweep after the restart must not come within the run.
	n.set("r2", on(listeners(f), "tv", "config"), `{"maximum-groups": 1000000, "maximum-sources": 1000000, "query-interval": 600, "query-response-interval": 60000}`)
	d, source := n.Daemons["r2"], n.addr("src", "src-r1", f)
	groups := someGroups(f, 0, channels, stride)
	all, pid, count := reports(stranger(f), source, wire.IsInclude, groups), d.Process.Pid, strconv.Itoa(channels)
	measure := func(what string, times int, work func(round int)) {
		before := n.quiet(pid)
		for round := range times {
			work(round)
			n.quiet(pid)
		}
		sample("Growth: CPU", "ms", row, what, milliseconds(cpuTime(pid)-before)/float64(times))
	}
	// One collection costs more than a round of the light work, so that is a mean of enough rounds to bear its share.
	const rounds = 8
	measure("install", 1, func(int) {
		n.feed(all)
		n.awaitValue("r1", routeCount, count)
	})
	// A new period has every Join sent, as the end of a period does.
	measure("refresh", rounds, func(round int) {
		joins := func() int {
			return n.number("r2", on("PIM", "a", []string{"", "ipv6/"}[f]+"state/counters/join-prunes-sent"))
		}
		before := joins()
		n.set("r2", on("PIM", "a", "config/join-prune-interval"), strconv.Itoa(254+round%2))
		await(b, "the Joins", true, func() bool { return joins() > before })
	})
	measure("answers", rounds, func(int) { n.feed(all) })
	measure("no move", rounds, func(round int) {
		verb := []string{"add", "del"}[round%2]
		n.ip("r2", "route %s %v via %v", verb, []string{"192.0.2.0/24", "2001:db8::/32"}[f], n.addr("r1", "b", f))
		n.ip("r2", "route %s %v via %v", verb, netip.PrefixFrom(source, source.BitLen()), n.addr("r1", "a", f))
	})
	sample("Growth: memory", "MB", row, "resident", memory("VmHWM", pid)/1e6)
	sample("Growth: memory", "MB", row, "eBPF maps", float64(sum(fmt.Sprintf("/proc/%d/fdinfo/*", pid), field("memlock")))/1e6)
	last := inet.Channel{Source: source, Group: groups[channels-1]}
	measure("move all", 1, func(int) {
		n.ip("r2", "route replace %v via %v", netip.PrefixFrom(source, source.BitLen()), n.addr("r1", "b", f))
		n.awaitValue("r2", makeBeforeBreak+"state/counters/switches", count)
		n.awaitValue("r2", routePath(last, "state/switch/phase"), "")
	})
	sample("Growth: memory", "MB", row, "resident, at the move", memory("VmHWM", pid)/1e6)

	n.awaitValue("r1", routePath(last, "state/outgoing-interfaces"), `["b"]`)
	tv := n.join("tv", n.stream("src", last.Group), traffic.Named).flows()
	n.must(d.Stop(syscall.SIGKILL))
	began := time.Now()
	n.must(d.Start(b.Context()))
	sample("Restart", "ms until it answers", row, bench.Ours, milliseconds(time.Since(began)))
	sample("Growth: CPU", "ms", row, "restart", milliseconds(n.quiet(d.Process.Pid)))
	sample("Growth: memory", "MB", row, "resident, after the restart", memory("VmHWM", d.Process.Pid)/1e6)
	tv.flows().leavesWhole()
	if n.get("r2", routeCount) != count {
		b.Error("routes were lost in the restart")
	}
	for _, d := range n.Daemons {
		n.must(d.Stop(syscall.SIGKILL))
	}
}

// A probe times one more join at a router that has ten subscribers.
type probe struct {
	*network

	joined  int
	updates chan time.Time // as the first subscriber gets them
	tap     *tap
}

func newProbe(b *testing.B, channels int) *probe {
	p := &probe{network: start(b, chain), joined: channels, updates: make(chan time.Time, 16)}
	if channels > 0 {
		p.feed(reports(stranger(inet.IPv4), p.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1)))
		p.awaitValue("r1", routeCount, strconv.Itoa(channels))
	}
	p.set("r2", on("IGMP", "tv", "config/query-interval"), "1000")
	path, _ := client.ParsePath("PIM/global/routes")
	list := &gnmi.SubscriptionList{UpdatesOnly: true, Subscription: []*gnmi.Subscription{{Path: path, Mode: gnmi.SubscriptionMode_ON_CHANGE}}}
	for range 10 {
		c, err := client.New(client.Options{Address: p.Daemons["r2"].Socket()})
		p.must(err)
		go func() {
			defer c.Close()
			_ = c.Subscribe(b.Context(), list, func(*gnmi.SubscribeResponse) error {
				p.updates <- time.Now()
				return nil
			})
		}()
		<-p.updates
	}
	p.tap = p.network.tap("tv", "r2")
	return p
}

// join returns how long the stream took from the report, and the last of the subscribers.
func (p *probe) join() (forwarded, told time.Duration) {
	s := p.sender("src", nthGroup(inet.IPv4, p.joined), 16)
	p.joined, s.Rate = p.joined+1, 10_000
	s.Start(p.t.Context())
	defer s.Close()
	await(p.t, "sending", true, func() bool { return s.Sent() > 10 })
	p.tap.clear()
	p.inject("tv", "r2", report(inet.IPv4, s.Channel))
	var last time.Time
	for range 10 {
		last = <-p.updates
	}
	await(p.t, "the stream", true, func() bool { return len(p.tap.packetsOf(s)) > 0 })
	asked := p.tap.matching(func(d inet.Datagram) bool { return d.Src == stranger(inet.IPv4) })[0].Timestamp
	return p.tap.packetsOf(s)[0].Timestamp.Sub(asked), last.Sub(asked)
}

// BenchmarkBusyRouter has an empty router and one with 100,000 channels take turns.
func BenchmarkBusyRouter(b *testing.B) {
	const work, full = "A router with ten subscribers", "100,000 channels"
	probes := map[string]*probe{full: newProbe(b, 100_000), "empty": newProbe(b, 0)}
	pid := probes[full].Daemons["r2"].Process.Pid
	before, began := probes[full].quiet(pid), time.Now()
	time.Sleep(time.Minute) // which holds one refresh of every Join
	sample("Idle", "% of a core", full, bench.Ours, 100*float64(cpuTime(pid)-before)/float64(time.Since(began)))

	times := map[[2]string][]time.Duration{}
	note := func(row, who string, d time.Duration) {
		times[[2]string{row, who}] = append(times[[2]string{row, who}], d)
	}
	for round := range 500 {
		for who, p := range probes {
			forwarded, told := p.join()
			note("a join is forwarded", who, forwarded)
			note("all have heard of it", who, told)
			began := time.Now()
			p.set("r2", hostname, fmt.Sprint("r", round))
			note("a Set of one leaf", who, time.Since(began))
			began = time.Now()
			p.get("r2", routePath(inet.Channel{Source: p.addr("src", "src-r1", inet.IPv4), Group: nthGroup(inet.IPv4, p.joined-1)}, "state"))
			note("a Get of one route", who, time.Since(began))
		}
	}
	for _, row := range []string{"a join is forwarded", "all have heard of it", "a Set of one leaf", "a Get of one route"} {
		for _, who := range []string{full, "empty"} {
			sample(work, "ms", row+", median", who, milliseconds(percentile(times[[2]string{row, who}], 50)))
			sample(work, "ms", row+", 99%", who, milliseconds(percentile(times[[2]string{row, who}], 99)))
		}
	}

	p, churned := probes[full], make(chan error, 1)
	var batch strings.Builder
	for pass, verb := range []string{"add", "del", "add"} {
		for n := range []int{1_000_000, 200_000, 200_000}[pass] {
			fmt.Fprintf(&batch, "route %s %d.%d.%d.0/24 dev r1\n", verb, 32+n>>16, n>>8&255, n&255)
		}
	}
	file := write(b, filepath.Join(b.TempDir(), "routes"), batch.String())
	go func() {
		_, err := p.command("r2", "ip", "-batch", file)
		churned <- err
	}()
	var during []time.Duration
	for len(churned) == 0 {
		forwarded, _ := p.join()
		during = append(during, forwarded)
	}
	p.must(<-churned)
	for _, percent := range []int{50, 99, 100} {
		sample("A join while 1,000,000 unicast routes come and 200,000 change", "ms", fmt.Sprint(percent, "%"), bench.Ours, milliseconds(percentile(during, percent)))
	}
}
