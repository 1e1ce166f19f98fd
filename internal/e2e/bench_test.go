package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// What the benchmarks share. `make bench` runs them.

const routeCount = "/dataplane/state/counters/routes"

func sample(work, unit, row, who string, value float64) {
	bench.Sample{Work: work, Unit: unit, Case: row, Who: who, Value: value}.Print()
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func percentile(times []time.Duration, percent int) time.Duration {
	return slices.Sorted(slices.Values(times))[(len(times)-1)*percent/100]
}

// nthGroup counts from the one after ssm(f).
func nthGroup(f inet.Family, n int) netip.Addr {
	b := ssm(f).AsSlice()
	for at, carry := len(b)-1, n+1; carry > 0; at-- {
		carry += int(b[at])
		b[at], carry = byte(carry), carry>>8
	}
	group, _ := netip.AddrFromSlice(b)
	return group
}

func someGroups(f inet.Family, first, count, stride int) (groups []netip.Addr) {
	for n := range count {
		groups = append(groups, nthGroup(f, first+n*stride))
	}
	return groups
}

// reports names channels of one source, in packets that are full.
func reports(from, source netip.Addr, kind wire.RecordType, groups []netip.Addr) (all []inet.Datagram) {
	f, records := inet.FamilyOf(source), make([]wire.Record, len(groups))
	for n, group := range groups {
		records[n] = wire.Record{Type: kind, Group: group, Sources: []netip.Addr{source}}
	}
	for some := range slices.Chunk(records, 1400/(4+2*f.AddrLen())) {
		all = append(all, wire.Encode(from, wire.Report{Records: some}))
	}
	return all
}

// feed sends reports from tv to r2, as fast as that takes them.
func (n *network) feed(all []inet.Datagram) {
	f := all[0].Family()
	counter := on(listeners(f), "tv", fmt.Sprint("counters/reports/state/v", 3-int(f)))
	for some := range slices.Chunk(all, 1000) {
		want := n.number("r2", counter) + len(some)
		n.inject("tv", "r2", some...)
		await(n.t, "reports", true, func() bool { return n.number("r2", counter) >= want })
	}
}

// quiet waits until a process has next to nothing to do, and returns its CPU time.
func (n *network) quiet(pids ...int) (total time.Duration) {
	const period = 100 * time.Millisecond
	for deadline := time.Now().Add(4 * patience); time.Now().Before(deadline); time.Sleep(period) {
		before := total
		total = cpuTime(pids...)
		if total-before < period/50 {
			return total
		}
	}
	n.t.Fatal("the daemon stays busy")
	return 0
}

func sum(pattern string, read func(text string) int) (total int) {
	files, _ := filepath.Glob(pattern)
	for _, file := range files {
		text, _ := os.ReadFile(file)
		total += read(string(text))
	}
	return total
}

func field(name string) func(string) int {
	return func(text string) (value int) {
		if m := regexp.MustCompile(name + `:\s+(\d+)`).FindStringSubmatch(text); m != nil {
			value, _ = strconv.Atoi(m[1])
		}
		return value
	}
}

// cpuTime is user and system time together, to the nanosecond.
func cpuTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		total += time.Duration(sum(fmt.Sprintf("/proc/%d/task/*/schedstat", pid), func(text string) int {
			first, _, _ := strings.Cut(text, " ")
			nanoseconds, _ := strconv.Atoi(first)
			return nanoseconds
		}))
	}
	return total
}

// memory returns a line of /proc/PID/status, in octets.
func memory(name string, pids ...int) (total float64) {
	for _, pid := range pids {
		total += 1024 * float64(sum(fmt.Sprintf("/proc/%d/status", pid), field(name)))
	}
	return total
}
