// Package metrics serves some of the state to Prometheus. Its labels are what the
// configuration names, or have a limit, so the network cannot make their number grow for ever.
package metrics

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/state"
)

// A branch of the tree gives a metric for each number and each flag in it, but for those
// in lists below it. The wildcards of its own path are the labels, but for that of the network instance.
type branch struct {
	name   string
	at     tree.Path
	labels []string
}

func branches() []branch {
	const each = "interfaces/interface"
	const all = config.Instance("*")
	perLink := []string{"interface"}
	return []branch{
		{"dataplane", tree.At("dataplane"), nil},
		{"pim", all.PIMPath().To("global"), nil},
		{"pim_interface", all.PIMPath().To(each, "*"), perLink},
		{"pim_track", all.PIMPath().To(each+"/tracks/track", "*", "*"), []string{"interface", "track"}},
		{"pim_live_live", all.PIMPath().To("global/live-live/policies/policy", "*"), []string{"groups"}},
		{"msdp_peer", all.MSDPPath().To("peers/peer", "*"), []string{"peer"}},
		{"igmp", all.MembershipPath(inet.IPv4).To(each, "*"), perLink},
		{"mld", all.MembershipPath(inet.IPv6).To(each, "*"), perLink},
		{"mtrace", all.MulticastPath().To("mtrace"), nil},
		{"boundary", all.BoundaryPath("*"), perLink},
		{"lacp_member", tree.At("lacp/"+each+"/members/member", "*", "*"), []string{"aggregate", "member"}},
	}
}

type collector struct {
	store     *state.Store
	selection tree.Selection
	metrics   map[*tree.Schema]metric
}

type metric struct {
	desc    *prometheus.Desc
	kind    prometheus.ValueType
	labels  []int   // the steps whose keys they are
	perUnit float64 // of the leaf's units in one of the metric's
}

func newCollector(store *state.Store) *collector {
	c := &collector{store: store, metrics: map[*tree.Schema]metric{}}
	for _, b := range branches() {
		c.add(b, b.at, "coppice_"+b.name)
	}
	return c
}

// add makes the metrics of the leaves below a path.
func (c *collector) add(b branch, at tree.Path, prefix string) {
	for _, s := range at.Schema().Children {
		path := at.To(s.Name)
		name := prefix
		if s.Name != "state" && s.Name != "counters" {
			name += "_" + strings.ReplaceAll(s.Name, "-", "_")
		}
		if s.Kind == tree.Container {
			c.add(b, path, name)
		} else if isMeasurement(s) {
			c.selection = append(c.selection, path)
			c.metrics[s] = newMetric(name, path, b.labels)
		}
	}
}

// isMeasurement reports whether a node is a number or a flag, and neither a setting nor a timestamp.
func isMeasurement(s *tree.Schema) bool {
	if s.Kind != tree.Leaf || s.Config || s.IsMirror() || s.Units == "nanoseconds" {
		return false
	}
	return s.Type.Base == tree.Bool || s.Type.Base == tree.Uint || s.Type.Base == tree.Uint64
}

// gauges are the leaves that the models keep among counters, and that go down too.
var gauges = []string{"routes", "waiting", "longest-turn", "room", "held-packets", "held-octets", "delay", "longest-delay", "skew"}

func newMetric(name string, path tree.Path, labels []string) metric {
	leaf := path.Schema()
	m := metric{kind: prometheus.GaugeValue, perUnit: 1}
	if leaf.Units == "microseconds" { // Prometheus has all times in seconds
		name += "_seconds"
		m.perUnit = 1e6
	}
	if leaf.Volatile && !slices.Contains(gauges, leaf.Name) {
		name += "_total"
		m.kind = prometheus.CounterValue
	}
	for n, step := range path {
		if step.IsWild() && !isInstance(step) {
			m.labels = append(m.labels, n)
		}
	}
	m.desc = prometheus.NewDesc(name, leaf.Description, labels, nil)
	return m
}

func isInstance(step tree.Step) bool { return step.Schema == config.Default.Path().Schema() }

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, m := range c.metrics {
		out <- m.desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	root := tree.NewRoot()
	for row := range c.store.Snapshot(c.selection) {
		if below := c.selection.Into(row.Path...); len(below) > 0 {
			below.Each(row.New(true), row.Path, func(at tree.Path, leaf *tree.Node) { root.Make(at...).Merge(leaf) })
		}
	}
	c.selection.Each(root, nil, func(at tree.Path, leaf *tree.Node) {
		m := c.metrics[leaf.Schema]
		value, _ := strconv.ParseFloat(leaf.Values[0], 64)
		if leaf.Values[0] == "true" {
			value = 1
		}
		var labels []string
		for _, n := range m.labels {
			labels = append(labels, at[n].Key)
		}
		in := config.Default
		if n := slices.IndexFunc(at, isInstance); n >= 0 {
			in = config.InstanceNamed(at[n].Key)
		}
		send(out, string(in), m.desc, m.kind, value/m.perUnit, labels...)
	})
}

// Serve answers at /metrics until ctx ends.
func Serve(ctx context.Context, listener net.Listener, store *state.Store, instances Instances) error {
	registry := prometheus.NewRegistry()
	all := []prometheus.Collector{
		newCollector(store), healthCollector{store, instances}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	}
	for _, c := range all {
		if err := registry.Register(c); err != nil {
			return err
		}
	}
	const patience, maxScrapes, maxConnections = 30 * time.Second, 4, 64
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	server := &http.Server{Handler: mux, ReadTimeout: patience, WriteTimeout: patience, MaxHeaderBytes: 16 << 10}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
