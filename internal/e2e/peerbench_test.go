package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A contender is a network of Coppice routers, or of FRR's.
type contender struct {
	*network

	who string
}

// contend starts a topology with FRR on some routers, or with none.
func contend(b *testing.B, topology string, frr ...string) contender {
	if len(frr) == 0 {
		return contender{start(b, topology), bench.Ours}
	}
	return contender{startWithFRR(b, topology, "", frr...), "FRR"}
}

func (c contender) pids(router string) []int {
	if d := c.Daemons[router]; d != nil {
		return []int{d.Process.Pid}
	}
	return c.frrPIDs[router]
}

func (c contender) installed(router string) int {
	if c.Daemons[router] != nil {
		return c.number(router, routeCount)
	}
	var table []byte
	c.must(c.Nodes[router].Do(func() (err error) {
		table, err = os.ReadFile("/proc/thread-self/net/ip_mr_cache")
		return err
	}))
	return strings.Count(string(table), "\n") - 1
}

// ask has tv report channels, at a pace that FRR's socket can take.
func (c contender) ask(lastHop string, channels int) {
	for _, report := range reports(c.addr("tv", lastHop+"-tv", inet.IPv4), c.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1)) {
		c.inject("tv", lastHop, report)
		time.Sleep(10 * time.Millisecond)
	}
}

// BenchmarkInstallBesideFRR measures the last hop: pimd and zebra together, or Coppice.
// The router above it is Coppice either way, and counts the Joins.
func BenchmarkInstallBesideFRR(b *testing.B) {
	if inHost(b) {
		return
	}
	const channels = 10_000
	for range 3 {
		for _, frr := range [][]string{nil, {"r2"}} {
			b.Run("", func(b *testing.B) {
				c := contend(b, chain, frr...)
				pids := c.pids("r2")
				cpu, resident := c.quiet(pids...), memory("VmRSS", pids...)
				c.ask("r2", channels)
				await(b, "the Joins", channels, func() int {
					time.Sleep(time.Second) // asking takes the one CPU too
					return c.number("r1", routeCount)
				})
				sample("Installing 10,000 channels, in the guest", "s of CPU", "the last hop", c.who, (cpuTime(pids...) - cpu).Seconds())
				sample("Installing 10,000 channels, in the guest", "octets per channel", "resident memory", c.who, (memory("VmRSS", pids...)-resident)/channels)
				if got := c.installed("r2"); got != channels {
					b.Errorf("%s has installed %d", c.who, got)
				}
			})
		}
	}
}

// move changes r3's route under running streams, and counts what tv misses or gets twice.
func (c contender) move(work string, tv *tap, round, channels, perSecond int) {
	tv.clear()
	stop, cycle := c.spray(nthGroup(inet.IPv4, 0), channels, perSecond), time.Duration(channels)*time.Second/time.Duration(perSecond)
	time.Sleep(500*time.Millisecond + cycle)
	via := c.pointRoute(inet.IPv4, round)
	await(c.t, "the old branch to go", channels, func() int {
		time.Sleep(time.Second)
		if c.Daemons["r3"] != nil {
			return c.number("r3", makeBeforeBreak+"state/counters/switches") - round*channels
		}
		return strings.Count(c.ip("r3", "mroute show"), "Iif: "+via)
	})
	time.Sleep(time.Second + 2*cycle)
	copies := make([]int, stop())
	time.Sleep(300 * time.Millisecond)
	for _, f := range tv.matching(func(d inet.Datagram) bool { return d.Protocol == inet.UDP && len(d.Payload) == 12 }) {
		copies[binary.BigEndian.Uint32(f.Data[14+20+8:])]++
	}
	var lost, duplicated int
	for _, count := range copies[channels:] { // FRR needs a packet to set up each flow
		lost, duplicated = lost+max(0, 1-count), duplicated+max(0, count-1)
	}
	sample(work, "packets lost", strconv.Itoa(channels), c.who, float64(lost))
	sample(work, "packets duplicated", strconv.Itoa(channels), c.who, float64(duplicated))
}

func routeChanges(b *testing.B, work string, channels, perSecond int, frr ...[]string) {
	b.Run(fmt.Sprint(channels), func(b *testing.B) {
		var all []contender
		var taps []*tap
		for _, routers := range frr {
			c := contend(b, triangle(""), routers...)
			c.ask("r3", channels)
			await(b, "the trees", true, func() bool { return c.installed("r1") >= channels })
			all, taps = append(all, c), append(taps, c.tap("tv", "r3"))
		}
		for round := range 4 {
			for n, c := range all {
				c.ask("r3", channels)
				c.quiet(c.pids("r3")...)
				c.move(work, taps[n], round, channels, perSecond)
			}
		}
	})
}

func BenchmarkRouteChangeBesideFRR(b *testing.B) {
	if inHost(b) {
		return
	}
	for _, channels := range []int{1, 200, 1000} {
		routeChanges(b, "A route change under so many channels, in the guest", channels, 500, nil, []string{"r1", "r2", "r3"})
	}
}

func BenchmarkRouteChangeOnTheHost(b *testing.B) {
	routeChanges(b, "A route change under so many channels, on the host", 10_000, 20_000, nil)
}
