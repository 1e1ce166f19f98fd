package control_test

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

var upstream = netip.MustParseAddr("10.0.1.1")

type oneRoute struct{}

func (oneRoute) Track(netip.Addr) engine.Path {
	return engine.Path{Hops: []engine.Hop{{Interface: "up", Gateway: upstream}}}
}
func (oneRoute) Untrack(netip.Addr)                {}
func (oneRoute) Traffic(inet.Channel) inet.Traffic { return inet.Traffic{} }

// BenchmarkChannel is the engines' share of installing one channel, for profiles.
func BenchmarkChannel(b *testing.B) {
	p := control.New(inet.IPv4, oneRoute{}, rand.New(rand.NewPCG(1, 1)))
	p.SetLink(0, engine.Link{Name: "up", MTU: 1500, Addr: upstream.Next()})
	p.SetLink(0, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.2.1")})
	listeners := membership.DefaultConfig()
	listeners.MaxGroups, listeners.MaxSources = 1<<24, 1<<24
	p.Configure(0, control.Config{
		Routing:       true,
		Membership:    map[string]membership.Config{"lan": listeners},
		PIMInterfaces: map[string]pim.InterfaceConfig{"up": pim.DefaultInterfaceConfig()},
	})
	p.Receive(0, "up", pimwire.Encode(upstream, pimwire.Hello{HoldTime: pimwire.Forever}))

	group, host := netip.MustParseAddr("232.0.0.0"), netip.MustParseAddr("10.0.2.2")
	for b.Loop() {
		group = group.Next()
		p.Receive(0, "lan", wire.Encode(host, wire.Report{Records: []wire.Record{{Type: wire.Allow, Group: group, Sources: []netip.Addr{host.Next()}}}}))
		if out := p.Flush(0); len(out.Routes) != 1 || out.Routes[0].State.Upstream != pim.Joined {
			b.Fatalf("got %+v", out.Routes)
		}
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/float64(b.N), "live-B/op")
	runtime.KeepAlive(p)
}
