package router

import (
	"log/slog"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// many is a number of channels that takes several slices.
const many = 8 * timer.Burst

// The router under test has these interfaces, and is host 2 on each.
var indexes = map[string]int{"up": 1, "lan": 2, "other": 3}

func attached() map[string]port {
	ports := map[string]port{}
	for name, index := range indexes {
		ports[name] = port{index: index}
	}
	return ports
}

var source = netip.MustParseAddr("192.0.2.1")

func on(link string, host byte) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte(indexes[link]), host})
}

func channel(n int) inet.Channel {
	return inet.Channel{Source: source, Group: netip.AddrFrom4([4]byte{232, 1, byte(n >> 8), byte(n)})}
}

func testLinks() map[string]rtnl.Link {
	links := map[string]rtnl.Link{}
	for name, index := range indexes {
		addrs := []rtnl.Address{{Prefix: netip.PrefixFrom(on(name, 2), 24)}}
		links[name] = rtnl.Link{Name: name, Index: index, MTU: 1500, Enabled: true, Running: true, Addrs: addrs}
	}
	return links
}

// A mode gives the settings of a router that has listeners on some links.
type mode func(listened ...string) Config

func withListeners(c control.Config, listened []string) Config {
	c.SSM = membership.SSM{Ranges: inet.SSMRanges(inet.IPv4)}
	c.Membership = map[string]membership.Config{}
	for _, name := range listened {
		c.Membership[name] = membership.DefaultConfig()
	}
	return Config{HoldTime: time.Hour, Instance: Instance{Families: [inet.Families]control.Config{inet.IPv4: c}}}
}

func asPIMRouter(listened ...string) Config {
	settings := pim.DefaultConfig(inet.IPv4)
	settings.LHR.Enabled = true
	settings.LHR.Addr = on("lan", 2)
	settings.LHR.Checkpoint = time.Hour
	speaking := map[string]pim.InterfaceConfig{"up": pim.DefaultInterfaceConfig()}
	return withListeners(control.Config{Routing: true, PIM: settings, PIMInterfaces: speaking}, listened)
}

func asProxy(listened ...string) Config {
	return withListeners(control.Config{Upstreams: map[string]proxy.Upstream{"up": {}}, Hosts: map[string]host.Config{"up": host.DefaultConfig()}}, listened)
}

// inEachMode runs a test on simulated time.
func inEachMode(t *testing.T, test func(*testing.T, mode)) {
	t.Helper()
	for name, m := range map[string]mode{"PIM": asPIMRouter, "proxy": asProxy} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, m) })
		})
	}
}

// A world is a running loop, with all that is outside it. Read it only while the loop rests.
type world struct {
	t    *testing.T
	loop *loop
	in   inputs

	forwarded  map[inet.Channel]bool
	requested  map[netip.Addr]bool // the groups that the upstream neighbour has been asked for
	sent       int
	usageEnded int

	// The loop calls these, if they are set.
	onUpdate, onRefresh func()
	pathsBusy           bool
}

func newWorld(t *testing.T, runDir string) *world {
	t.Helper()
	log := logging.New(slog.DiscardHandler)
	w := &world{t: t, in: newInputs(), forwarded: map[inet.Channel]bool{}, requested: map[netip.Addr]bool{}}
	w.loop = newLoop(environment{
		log:        log,
		epoch:      time.Date(1999, time.December, 31, 0, 0, 0, 0, time.UTC), // just before the simulated clock starts
		forwarder:  w,
		backendOf:  func(string) backend { return w },
		pathsOf:    func(string) pathTracker { return w },
		detector:   noDetector{},
		checkpoint: newCheckpoint(runDir, log, nil),
	})
	w.loop.publish = func(report Report) {
		for _, usage := range report.Families[inet.IPv4].Usage {
			if usage.Ended {
				w.usageEnded++
			}
		}
	}
	go w.loop.run(w.in)
	t.Cleanup(func() {
		_ = w.loop.do(func() { w.loop.stop(false) })
		testkit.Must(t, w.loop.checkpoint.journal.Close())
	})
	return w
}

// newBusyWorld returns one in which many channels flow to the link "lan".
func newBusyWorld(t *testing.T, m mode, runDir string) *world {
	t.Helper()
	w := newWorld(t, runDir)
	w.start(m("lan", "other"), false, func() {})
	w.in.addPIM(socket.Packet{Ifindex: indexes["up"], Data: pimwire.Encode(on("up", 1), pimwire.Hello{HoldTime: pimwire.Forever}).Marshal()})
	const perReport = 64
	for first := 0; first < many; first += perReport {
		w.report("lan", first, perReport)
	}
	time.Sleep(5 * time.Second)
	w.expect(many, many)
	return w
}

func (w *world) do(job func()) {
	w.t.Helper()
	testkit.Must(w.t, w.loop.do(job))
}

func (w *world) start(config Config, inherited bool, takeOver func()) {
	w.do(func() {
		w.loop.configure(config, testLinks(), attached())
		w.loop.start(inherited, takeOver)
	})
}

func (w *world) configure(config Config) (applied <-chan struct{}) {
	w.do(func() { applied = w.loop.configure(config, testLinks(), attached()) })
	return applied
}

// report has a host ask for some channels.
func (w *world) report(link string, first, count int) {
	var report wire.Report
	for n := first; n < first+count; n++ {
		report.Records = append(report.Records, wire.Record{Type: wire.Allow, Group: channel(n).Group, Sources: []netip.Addr{source}})
	}
	w.in.addReport(socket.Packet{Ifindex: indexes[link], Data: wire.Encode(on(link, 9), report).Marshal()})
}

// expect waits until the loop rests, and counts the channels.
func (w *world) expect(forwarded, requested int) {
	w.t.Helper()
	synctest.Wait()
	if len(w.forwarded) != forwarded || len(w.requested) != requested {
		w.t.Fatalf("%d channels are forwarded and %d requested, want %d and %d", len(w.forwarded), len(w.requested), forwarded, requested)
	}
}

func mark[K comparable](set map[K]bool, key K, in bool) {
	if in {
		set[key] = true
	} else {
		delete(set, key)
	}
}

func (w *world) Apply(u dataplane.Update) error {
	if w.onUpdate != nil && len(u.Entries) > 0 {
		w.onUpdate()
	}
	for _, c := range u.Entries {
		mark(w.forwarded, c.Key, !c.Key.IsAnySource() && c.State != nil && len(c.State.Outgoing) > 0)
	}
	return nil
}

// Send plays the upstream neighbour, which takes both Joins and reports.
func (w *world) Send(ifindex int, _ netip.Addr, packet []byte) error {
	w.sent++
	d, err := inet.Parse(packet)
	if err != nil || ifindex != indexes["up"] {
		return err
	}
	if d.Protocol == inet.PIM {
		message, err := pimwire.Decode(d)
		joinPrune, _ := message.(pimwire.JoinPrune)
		for _, set := range joinPrune.Groups {
			mark(w.requested, set.Group.Addr(), len(set.Joins) > 0)
		}
		return err
	}
	message, err := wire.Decode(d)
	report, _ := message.(wire.Report)
	for _, record := range report.Records {
		mark(w.requested, record.Group, record.Type != wire.Block && len(record.Sources) > 0)
	}
	return err
}

func (*world) Track(netip.Addr) engine.Path {
	return engine.Path{Hops: []engine.Hop{{Interface: "up", Gateway: on("up", 1)}}}
}

func (w *world) Refresh() []rtnl.PathChange {
	if w.onRefresh != nil {
		w.onRefresh()
	}
	return nil
}

func (w *world) Busy() bool { return w.pathsBusy }

func (*world) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }
func (*world) Replay(forward.Signal)             {}
func (*world) Renew(time.Duration) error         { return nil }
func (*world) Expect(int)                        {}
func (*world) Untrack(netip.Addr)                {}
func (*world) SetLinks(map[string]rtnl.Link)     {}
func (*world) InvalidateAll()                    {}
func (*world) InvalidatePrefixes([]netip.Prefix) {}
func (*world) InvalidateLink(int)                {}

func (w *world) MergeLoad(inet.Channel) engine.MergeLoad { return engine.MergeLoad{} }

func (w *world) Stream(inet.Channel) forward.StreamState { return forward.StreamState{} }

func (w *world) Heard(string, inet.Family) uint64 { return 0 }
func (w *world) SetRouteTable(*rtnl.RouteTable)   {}

type noDetector struct{}

func (noDetector) SetLinks(inet.Family, []engine.Change[string, bfd.Link], map[string]int) {}
func (noDetector) Restore()                                                                {}
func (noDetector) Wake()                                                                   {}
func (noDetector) Sync()                                                                   {}
