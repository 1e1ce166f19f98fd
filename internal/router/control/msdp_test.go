package control_test

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A transit is an RP with two MSDP peers. It gets entries from upstream, and passes them on.
type transit struct {
	*control.Plane

	recorder        *control.Recorder
	routes          map[inet.Channel]bool
	entries, octets int // in the cache, and sent
}

// watched has a listener.
var watched = netip.MustParseAddr("238.1.1.1")

func newTransit(put func(key, value []byte)) *transit {
	self := netip.MustParseAddr("10.0.0.1")
	config := control.Config{Routing: true, PIM: pim.DefaultConfig(inet.IPv4), MSDP: msdp.DefaultConfig()}
	config.PIM.MaxRoutes = 1000
	listeners := membership.DefaultConfig()
	listeners.Static = []inet.Channel{inet.AnySource(watched)}
	config.Membership = map[string]membership.Config{"lan": listeners}
	config.PIM.StaticRPs = []pim.StaticRP{{Addr: self, Groups: []netip.Prefix{inet.IPv4.AllGroups()}}}
	config.MSDP.Peers = map[netip.Addr]msdp.PeerConfig{upstream: msdp.DefaultPeerConfig(self), upstream.Next(): msdp.DefaultPeerConfig(self)}
	r := &transit{Plane: control.New(inet.IPv4, oneRoute{}, rand.New(rand.NewPCG(1, 1))), recorder: control.NewRecorder(put)}
	r.routes = map[inet.Channel]bool{}
	r.SetLink(0, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.2.1")})
	r.SetAddresses(0, map[netip.Addr]bool{self: true})
	r.Configure(0, config)
	r.MSDP().Connected(0, upstream)
	r.MSDP().Connected(0, upstream.Next())
	r.receive(upstream, wire.KeepAlive{}.Append(nil))
	return r
}

// receive takes a stream in the parts that the driver reads.
func (r *transit) receive(from netip.Addr, stream []byte) {
	for part := range slices.Chunk(stream, 4096) {
		r.MSDP().Receive(0, from, part)
		for more := true; more; more = r.Deadline() <= 0 {
			r.Advance(0)
			out := r.Flush(0)
			r.recorder.Write(&out)
			r.entries += len(out.MSDP.Entries)
			for _, c := range out.Routes {
				r.routes[c.Key] = c.State != nil
			}
			for _, w := range out.MSDP.Writes {
				r.octets += len(w.Data)
				r.MSDP().Written(0, w.Peer, len(w.Data))
			}
		}
	}
}

// announcements returns Source-Actives for channels in no order.
func announcements(entries, perMessage int) (stream []byte) {
	var channels []inet.Channel
	for _, n := range rand.New(rand.NewPCG(1, 1)).Perm(entries) {
		channels = append(channels, inet.Channel{
			Source: netip.AddrFrom4([4]byte{10, 9, byte(n >> 8), byte(n)}), Group: netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)}),
		})
	}
	for some := range slices.Chunk(channels, perMessage) {
		stream = wire.SourceActive{RP: netip.MustParseAddr("203.0.113.1"), Channels: some}.Append(stream)
	}
	return stream
}

func TestALostJournalGetsTheSourceCacheAgain(t *testing.T) {
	records := map[string]string{}
	r := newTransit(func(key, value []byte) { records[string(key)] = string(value) })
	r.receive(upstream, announcements(3, 2))
	const want = `{"rp":"203.0.113.1","peer":"10.0.1.1","rule":4,"since":0}` // later releases must read this
	if got := records["sa 239.0.0.2 10.9.0.2"]; got != want {
		t.Errorf("got %s", got)
	}
	written := maps.Clone(records)
	clear(records)
	r.recorder.Rewrite(r.Plane, func() bool { return true })
	if !maps.Equal(records, written) {
		t.Errorf("got %v, want %v", records, written)
	}
}

func TestAPeerThatFillsTheRoutesLeavesRoomForAnother(t *testing.T) {
	r := newTransit(func(_, _ []byte) {})
	c := inet.Channel{Source: netip.MustParseAddr("10.9.0.0"), Group: watched}
	announce := func(from netip.Addr) (routed bool) {
		c.Source = c.Source.Next()
		r.receive(from, wire.SourceActive{RP: from, Channels: []inet.Channel{c}}.Append(nil))
		return r.routes[c]
	}
	for range 1200 {
		announce(upstream)
	}
	if announce(upstream) || !announce(upstream.Next()) {
		t.Errorf("there are %d routes, and the wrong peer has the last", len(r.routes))
	}
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	testkit.Must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkSourceActives checks, caches, records and passes on 100,000 entries, and then refreshes them.
func BenchmarkSourceActives(b *testing.B) {
	const entries = 100_000
	for name, perMessage := range map[string]int{"packed": wire.MaxEntries, "singly": 1} {
		b.Run(name, func(b *testing.B) {
			stream := announcements(entries, perMessage)
			var fresh, again time.Duration
			var r *transit
			for b.Loop() {
				r = newTransit(func(_, _ []byte) {})
				began := cpuTime(b)
				r.receive(upstream, stream)
				cached := cpuTime(b)
				r.receive(upstream, stream)
				fresh += cached - began
				again += cpuTime(b) - cached
				if r.entries != entries || r.octets < 12*entries {
					b.Fatalf("%d entries were cached, and %d octets sent", r.entries, r.octets)
				}
			}
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			b.ReportMetric(float64(fresh.Milliseconds())/float64(b.N), "new-cpu-ms")
			b.ReportMetric(float64(again.Milliseconds())/float64(b.N), "refresh-cpu-ms")
			b.ReportMetric(float64(memory.HeapAlloc)/entries, "live-B/entry")
			runtime.KeepAlive(r)
		})
	}
}
