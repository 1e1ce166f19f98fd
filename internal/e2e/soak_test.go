package e2e

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// BenchmarkSoak has rounds that each join and leave 1,000 channels never seen before, flap
// a link, make a Set and have a subscriber come and go. It compares the last quarter of
// the rounds with the second, since the first warms up.
func BenchmarkSoak(b *testing.B) {
	const rounds, channels = 120, 1000
	n := start(b, twoWays, "--metrics", metricsAddress)
	n.set("r2", on("IGMP", "tv", "config/fast-leave"), "true", makeBeforeBreak+"config/merge-window", "50")
	s, c := n.stream("src", ssm(inet.IPv4)), n.Daemons["r2"].Client
	tv, seen := n.join("tv", s, traffic.Named).flows(), map[[2]string][]float64{}
	for round := range rounds {
		ctx, leave := context.WithCancel(b.Context())
		go func() { _ = c.Follow(ctx, func(*tree.Node) bool { return true }, show.RoutesPath) }()
		for left, kind := range []wire.RecordType{wire.Allow, wire.Block} {
			n.feed(reports(n.stranger("tv", inet.IPv4), s.Source, kind, someGroups(inet.IPv4, round*channels, channels, 1)))
			n.awaitValue("r2", routeCount, strconv.Itoa(1+channels*(1-left)))
			n.must(n.SetLink(n.Link("a"), kind == wire.Block))
		}
		n.set("r2", hostname, fmt.Sprint("r", round))
		n.awaitRoute("r2", s.Channel, "a>tv JOINED")
		tv.flows()
		leave()
		for name, value := range n.resources("r2") {
			key := [2]string{name, []string{"", "second quarter", "", "last quarter"}[4*round/rounds]}
			seen[key] = append(seen[key], value)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(n.resources("r2"))) {
		for _, when := range []string{"last quarter", "second quarter"} {
			sample("Soak", "median", name, when, slices.Sorted(slices.Values(seen[[2]string{name, when}]))[rounds/8])
		}
	}
}

func (n *network) resources(router string) map[string]float64 {
	metrics, pid := n.scrape(router), n.Daemons[router].Process.Pid
	metric := func(name string) float64 {
		value, _ := strconv.ParseFloat(regexp.MustCompile("\n" + name + " (.*)").FindStringSubmatch(metrics)[1], 64)
		return value
	}
	entries := sum(filepath.Join("/proc", strconv.Itoa(pid), "fdinfo/*"), func(text string) (keys int) {
		m, err := ebpf.NewMapFromID(ebpf.MapID(field("map_id")(text)))
		if err != nil {
			return 0
		}
		defer m.Close()
		for key, _ := m.NextKeyBytes(nil); key != nil && m.Type() == ebpf.Hash; key, _ = m.NextKeyBytes(key) {
			keys++
		}
		return keys
	})
	return map[string]float64{
		"resident MB": metric("process_resident_memory_bytes") / 1e6, "heap goal, MB": metric("go_memstats_next_gc_bytes") / 1e6,
		"goroutines": metric("go_goroutines"), "descriptors": metric("process_open_fds"), "map entries": float64(entries),
	}
}
