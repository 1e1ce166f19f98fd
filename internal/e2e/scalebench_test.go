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
		b.Run("IPv6/scattered", func(b *testing.B) { scale(b, inet.IPv6, 100_000, 257) }) // no two in a page of a table.Table
	}
}

const (
	allTurns    = "/dataplane/state/counters/turns"
	slowTurns   = "/dataplane/state/counters/slow-turns"
	longestTurn = "/dataplane/state/counters/longest-turn" // any Set resets it
)

// A scaleRun is one size of BenchmarkScale. The router under test is r2.
type scaleRun struct {
	*network

	row      string
	family   inet.Family
	channels string          // how many
	last     inet.Channel    // of those
	reports  []inet.Datagram // for them all

	installTime, installCPU time.Duration // until the upstream router has them all, and of r2 alone
}

// One collection costs more than a round of the light work, so that is a mean of enough rounds to bear its share.
const lightRounds = 8

func newScaleRun(b *testing.B, f inet.Family, channels, stride int) *scaleRun {
	r := &scaleRun{network: start(b, twoWays), row: fmt.Sprint(channels, " ", f), family: f, channels: strconv.Itoa(channels)}
	if stride > 1 {
		r.row += ", scattered"
	}
	r.setAll("PIM/global/config/maximum-routes", "1000000", makeBeforeBreak+"config/switch-timeout", "1", on("PIM", "a", "config/join-prune-interval"), "255",
		on("PIM", "b", "config/join-prune-interval"), "255", "/dataplane/config/hold-time", "600")
	// Nobody answers the queries, so the sweep after the restart must not come within the run.
	r.set("r2", on(listeners(f), "tv", "config"), `{"maximum-groups": 1000000, "maximum-sources": 1000000, "query-interval": 600, "query-response-interval": 60000}`)
	groups := someGroups(f, 0, channels, stride)
	r.last = inet.Channel{Source: r.addr("src", "src-r1", f), Group: groups[channels-1]}
	r.reports = reports(r.stranger("tv", f), r.last.Source, wire.IsInclude, groups)
	return r
}

func scale(b *testing.B, f inet.Family, channels, stride int) {
	r := newScaleRun(b, f, channels, stride)
	r.install()
	r.keep()
	r.moveAll()
	r.setUnrelatedLeaves()
	r.killAndRestart()
	r.loseLinks()
	for _, d := range r.Daemons {
		r.must(d.Stop(syscall.SIGKILL))
	}
}

func (r *scaleRun) pid() int { return r.Daemons["r2"].Process.Pid }

// measure reports the mean CPU time of some rounds of work, the longest turn in any, and the share of slow ones.
// It returns the CPU time of all rounds.
func (r *scaleRun) measure(what string, rounds int, work func(round int)) time.Duration {
	r.set("r2", hostname, "r2")
	r.quiet(r.pid())
	turnsBefore, slowBefore := r.number("r2", allTurns), r.number("r2", slowTurns)
	var spent, longest time.Duration
	for round := range rounds {
		before := cpuTime(r.pid())
		work(round)
		spent += r.quiet(r.pid()) - before
		longest = max(longest, time.Duration(r.number("r2", longestTurn))*time.Microsecond)
	}
	sample("Growth: CPU", "ms", r.row, what, milliseconds(spent)/float64(rounds))
	sample("Growth: longest turn", "ms", r.row, what, milliseconds(longest))
	turns, slow := r.number("r2", allTurns)-turnsBefore, r.number("r2", slowTurns)-slowBefore
	sample("Growth: slow turns", "of 1,000", r.row, what, 1000*float64(slow)/float64(max(turns, 1)))
	return spent
}

func (r *scaleRun) sampleMemory(what string) {
	sample("Growth: memory", "MB", r.row, what, memory("VmHWM", r.pid())/1e6)
}

func (r *scaleRun) sourcePrefix() netip.Prefix {
	return netip.PrefixFrom(r.last.Source, r.last.Source.BitLen())
}

func (r *scaleRun) install() {
	r.installCPU = r.measure("install", 1, func(int) {
		began := time.Now()
		r.feed(r.reports)
		r.awaitValue("r1", routeCount, r.channels)
		r.installTime = time.Since(began)
	})
}

func (r *scaleRun) keep() {
	f := r.family
	joins := func() int {
		return r.number("r2", on("PIM", "a", []string{"", "ipv6/"}[f]+"state/counters/join-prunes-sent"))
	}
	// A new period has every Join sent, as the end of a period does.
	r.measure("refresh", lightRounds, func(round int) {
		before := joins()
		r.set("r2", on("PIM", "a", "config/join-prune-interval"), strconv.Itoa(254+round%2))
		await(r.t, "the Joins", true, func() bool { return joins() > before })
	})
	r.measure("answers", lightRounds, func(int) { r.feed(r.reports) })
	r.measure("no move", lightRounds, func(round int) {
		verb := []string{"add", "del"}[round%2]
		r.ip("r2", "route %s %v via %v", verb, []string{"192.0.2.0/24", "2001:db8::/32"}[f], r.addr("r1", "b", f))
		r.ip("r2", "route %s %v via %v", verb, r.sourcePrefix(), r.addr("r1", "a", f))
	})
	r.sampleMemory("resident")
	sample("Growth: memory", "MB", r.row, "eBPF maps", float64(sum(fmt.Sprintf("/proc/%d/fdinfo/*", r.pid()), field("memlock")))/1e6)
}

func (r *scaleRun) moveAll() {
	r.measure("move all", 1, func(int) {
		r.ip("r2", "route replace %v via %v", r.sourcePrefix(), r.addr("r1", "b", r.family))
		r.awaitValue("r2", makeBeforeBreak+"state/counters/switches", r.channels)
		r.awaitValue("r2", routePath(r.last, "state/switch/phase"), "")
	})
	r.sampleMemory("resident, at the move")
	r.awaitValue("r1", routePath(r.last, "state/outgoing-interfaces"), `["b"]`)
}

// setUnrelatedLeaves changes settings of PIM that concern none of the channels.
func (r *scaleRun) setUnrelatedLeaves() {
	r.measure("Set the switch timeout", lightRounds, func(round int) {
		r.set("r2", makeBeforeBreak+"config/switch-timeout", strconv.Itoa(2-round%2))
	})
	rp := fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]", rps(r.family), r.addr("r1", "src-r1", r.family))
	r.measure("Set an RP for other groups", lightRounds, func(round int) {
		if round%2 == 0 {
			r.set("r2", rp+"/config/multicast-groups", []string{"239.0.0.0/8", "ff0e::/16"}[r.family])
		} else {
			r.unset("r2", rp)
		}
	})
}

func (r *scaleRun) killAndRestart() {
	d := r.Daemons["r2"]
	tv := r.join("tv", r.stream("src", r.last.Group), traffic.Named).flows()
	r.must(d.Stop(syscall.SIGKILL))
	began := time.Now()
	r.must(d.Start(r.t.Context()))
	took := time.Since(began)
	sample("Restart", "ms until it answers", r.row, bench.Ours, milliseconds(took))
	sample("Restart beside installing", "ratio", r.row+", to its time", bench.Ours, took.Seconds()/r.installTime.Seconds())
	sample("Restart beside installing", "ratio", r.row+", to its CPU time", bench.Ours, took.Seconds()/r.installCPU.Seconds())
	sample("Growth: CPU", "ms", r.row, "restart", milliseconds(r.quiet(r.pid())))
	r.sampleMemory("resident, after the restart")
	tv.flows().leavesWhole()
	if r.get("r2", routeCount) != r.channels {
		r.t.Error("routes were lost in the restart")
	}
}

func (r *scaleRun) loseLinks() {
	watched := r.last
	watched.Group = nthGroup(r.family, 0) // the restart's viewer has left the last group
	r.measure("upstream link down", 1, func(int) {
		r.ip("r2", "link set dev b down")
		r.awaitValue("r1", routePath(watched, "state/outgoing-interfaces"), `["a"]`)
	})
	r.measure("listeners' link down", 1, func(int) {
		r.ip("r2", "link set dev tv down")
		r.awaitValue("r2", routeCount, "0")
	})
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
		p.feed(reports(p.stranger("tv", inet.IPv4), p.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1)))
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
	p.inject("tv", "r2", p.report("tv", s.Channel))
	var last time.Time
	for range 10 {
		last = <-p.updates
	}
	await(p.t, "the stream", true, func() bool { return len(p.tap.packetsOf(s)) > 0 })
	asked := p.tap.matching(func(d inet.Datagram) bool { return d.Src == p.stranger("tv", inet.IPv4) })[0].Timestamp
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
			p.set("r2", makeBeforeBreak+"config/switch-timeout", strconv.Itoa(1+round%2))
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
