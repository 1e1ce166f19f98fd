package control_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/router/announce"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/mrd"
)

// The stories have the other announcements. Their routers do not advertise.
func TestARouterAdvertisesItselfToANewSwitch(t *testing.T) {
	p := control.New(inet.IPv4, oneRoute{}, rand.New(rand.NewPCG(1, 1)))
	p.SetLink(0, engine.Link{Name: "lan", MTU: 1500, Addr: netip.MustParseAddr("10.0.2.1")})
	p.Configure(0, control.Config{Membership: map[string]membership.Config{"lan": membership.DefaultConfig()}, RouterDiscovery: mrd.Config{Interval: 3 * time.Minute}})
	var now engine.Instant
	advertisementsIn := func(d time.Duration) (count int) {
		end := now.Add(d)
		for p.Deadline() <= end {
			now = max(now, p.Deadline())
			p.Advance(now)
			for _, packet := range p.Flush(now).Packets {
				if mrd.Carries(packet.Datagram) {
					count++
				}
			}
		}
		now = end
		return count
	}
	advertisementsIn(time.Minute)
	p.Receive(now, "lan", announce.Query(inet.IPv4))
	if count := advertisementsIn(100 * time.Millisecond); count != 1 {
		t.Errorf("got %d advertisements", count)
	}
}
