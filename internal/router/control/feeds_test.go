package control_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A provider takes the reports of a plane's feed.
type provider struct {
	plane   *control.Plane
	wanted  map[netip.Addr]bool
	longest int // the most records of one turn
}

func newProvider() *provider {
	p := control.New(inet.IPv4, oneRoute{}, rand.New(rand.NewPCG(1, 1)))
	p.SetLink(0, engine.Link{Name: "up", MTU: 1500, Addr: upstream.Next()})
	p.SetLink(0, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.2.1")})
	return &provider{plane: p, wanted: map[netip.Addr]bool{}}
}

// configure takes turns until the work is done.
func (p *provider) configure(config control.Config) {
	p.plane.Configure(0, config)
	for busy := true; busy; busy = p.plane.Busy() {
		p.plane.Advance(0)
		records := 0
		for _, packet := range p.plane.Flush(0).Packets {
			m, _ := wire.Decode(packet.Datagram)
			report, _ := m.(wire.Report)
			records += len(report.Records)
			p.take(report)
		}
		p.longest = max(p.longest, records)
	}
}

func (p *provider) take(report wire.Report) {
	for _, r := range report.Records {
		if r.Type == wire.Allow {
			p.wanted[r.Group] = true
		} else {
			delete(p.wanted, r.Group)
		}
	}
}

// largeFeed asks for half its channels statically, and has listeners for the rest.
func largeFeed(channels int) control.Config {
	var all []inet.Channel
	for group := netip.MustParseAddr("232.0.0.0"); len(all) < channels; group = group.Next() {
		all = append(all, inet.Channel{Source: netip.MustParseAddr("198.51.100.1"), Group: group})
	}
	feed, listeners, standard := pim.DefaultInterfaceConfig(), membership.DefaultConfig(), host.DefaultConfig()
	feed.SendReports = true
	listeners.Static = all[channels/2:]
	standard.Format = host.Standard
	return control.Config{
		Routing: true, PIM: pim.DefaultConfig(inet.IPv4),
		PIMInterfaces: map[string]pim.InterfaceConfig{"up": feed},
		Hosts:         map[string]host.Config{"up": standard},
		Membership:    map[string]membership.Config{"lan": listeners},
		FeedChannels:  map[string][]inet.Channel{"up": all[:channels/2]},
	}
}

func TestALargeFeedIsJoinedAndLeftInSlices(t *testing.T) {
	const channels = 10_000
	p := newProvider()
	p.configure(largeFeed(channels))
	if len(p.wanted) != channels {
		t.Error("it has asked for", len(p.wanted))
	}
	p.configure(control.Config{})
	if len(p.wanted) > 0 || p.longest > channels/5 {
		t.Errorf("%d groups were never left, and one turn had %d records", len(p.wanted), p.longest)
	}
}

// BenchmarkFeed asks a feed for 100,000 channels.
func BenchmarkFeed(b *testing.B) {
	config := largeFeed(100_000)
	for b.Loop() {
		newProvider().configure(config)
	}
}
