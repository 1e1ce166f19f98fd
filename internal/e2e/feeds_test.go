package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// farSources is a provider's prefix, to which no router has a unicast route.
func farSources(f inet.Family) netip.Prefix {
	return netip.MustParsePrefix([]string{"198.51.100.0/24", "2001:db8:100::/64"}[f])
}

// farStream sends from that prefix onto the link wan.
func (n *network) farStream(group netip.Addr) (s *traffic.Sender) {
	n.t.Helper()
	source := farSources(inet.FamilyOf(group)).Addr().Next()
	n.ip("src", "address replace %v dev wan %s", source, []string{"", "nodad"}[inet.FamilyOf(group)])
	n.must(n.Nodes["src"].Do(func() (err error) {
		s, err = traffic.NewSender(traffic.Stream{Channel: inet.Channel{Source: source, Group: group}, Rate: rate, Size: 100}, "wan")
		return err
	}))
	n.t.Cleanup(func() { _ = s.Close() })
	s.Start(n.t.Context())
	return s
}

func (n *network) why(router string, c inet.Channel) string {
	out, _ := n.cli(router, "show", "why", c.Source.String(), c.Group.String()) // it fails for a stream with a fault
	return out
}

const snoopedFeed = `
routers: [r1, r2]
hosts: [src, tv]
links: [{name: wan, nodes: [src, r1], snooping: true}, [r1, r2], [r2, tv]]
settings:
  r1:
    PIM/interfaces/interface[interface-id=wan]/config/passive: true
    PIM/interfaces/interface[interface-id=wan]/config/connected-sources: 198.51.100.0/24 2001:db8:100::/64
    PIM/interfaces/interface[interface-id=wan]/feed/config/send-reports: true
`

func TestJoinsBecomeReportsToASnoopingSwitch(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, snoopedFeed)
		n.staticRP(f, n.addr("r1", "r1-r2", f))
		n.set("r2", rpfRoute(farSources(f), "config/next-hop"), n.addr("r1", "r1-r2", f).String())
		named, unnamed, wan := n.farStream(ssm(f)), n.farStream(asm(f)), n.tap("r1", "wan")
		stops := func(s *traffic.Sender) {
			t.Helper()
			await(t, fmt.Sprint("the switch's sending of ", s.Channel), false, func() bool { return wan.carries(s) })
		}
		stops(named)
		stops(unnamed)

		viewers := []receiver{n.join("tv", named, traffic.Named).flows(), n.join("tv", unnamed, traffic.AnySource).flows()}
		n.awaitRoute("r1", named.Channel, "wan>r2 CONNECTED")
		n.wantMatches("show requests", n.show("r1", "requests"), fmt.Sprintf(`wan +%v +%v`, named.Group, named.Source), fmt.Sprint("wan +", unnamed.Group))
		n.wantMatches("show why", n.why("r1", named.Channel),
			"The connected-sources of wan hold "+farSources(f).String(), "asked for it by "+listeners(f)+" on wan")
		n.replace("r1", syscall.SIGKILL, viewers...)
		for _, tv := range viewers {
			tv.leavesWhole()
		}
		stops(named)
		stops(unnamed)

		// A range of static groups is asked for with no listener, until the daemon stops.
		static := on(listeners(f), "wan", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config", ssm(f)))
		last := n.farStream(ssm(f).Next().Next())
		n.set("r1", static, fmt.Sprintf(`{"source": "%v", "group-count": 3}`, named.Source))
		n.awaitValue("r1", on(listeners(f), "wan", "host/state/group-count"), "3")
		await(t, "the range's last group", true, func() bool { return wan.carries(last) })
		n.must(n.Daemons["r1"].Stop(sigterm))
		stops(last)
	})
}

func TestFloodedSourcesAreRegisteredPastAForeignDR(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, strings.Replace(chain, "[src, r1]", "{name: wan, nodes: [src, r1]}", 1))
		n.staticRP(f, n.addr("r2", "r2-tv", f))
		foreign := [...]netip.Addr{n.addr("src", "wan", inet.IPv4), netip.MustParseAddr("fe80::99")}[f]
		n.inject("src", "wan", pimwire.Encode(foreign, pimwire.Hello{HoldTime: time.Hour, DRPriority: new(uint32(1000))}))
		n.awaitValue("r1", pimOn(f, "wan", "state/dr-address"), foreign.String())

		n.set("r1", on("PIM", "wan", "config/connected-sources"), farSources(f).String())
		n.set("r2", rpfRoute(farSources(f), "config/next-hop"), n.addr("r1", "r1-r2", f).String())
		n.set("r2", "PIM/global/register/config/filter-routers", n.addr("r1", "r1-r2", f).String()) // and not its address on the feed
		s := n.farStream(asm(f))
		tv := n.join("tv", s, traffic.AnySource).flows()
		n.awaitRoute("r2", s.Channel, "r1>tv JOINED")
		n.awaitValue("r1", routePath(s.Channel, "state/register-state"), "PRUNE")
		tv.flows().leavesWhole()

		// A range on an ordinary link is forwarded with no listener.
		static := on(listeners(f), "tv", fmt.Sprintf("static-membership-groups/static-groups[static-group=%v]/config", ssm(f)))
		n.set("r2", static, fmt.Sprintf(`{"source": "%v", "group-count": 300}`, s.Source))
		last := ssm(f)
		for range 299 {
			last = last.Next()
		}
		n.awaitRoute("r1", inet.Channel{Source: s.Source, Group: last}, "wan>r2 CONNECTED")
	})
}

// busyFeeds gives r1 of [busy] the state of feeds and of multicast-only routes.
func (n *network) busyFeeds() {
	n.ip("r1", "link add provider up type veth peer provider-end")
	n.ip("r1", "link set provider-end up")
	n.ip("r1", "address add 100.64.7.1/30 dev provider")
	n.set("r1",
		on("PIM", "provider", "config/enabled"), "true",
		on("PIM", "provider", "feed/config"), `{"send-reports": true, "groups": "232.7.0.0/16"}`,
		on("IGMP", "lan", "static-membership-groups/static-groups[static-group=232.7.7.7]/config"), `{"source": "100.65.0.1", "group-count": 2}`,
		on("MLD", "lan", "static-membership-groups/static-groups[static-group=ff0e::777]/config/group-count"), "2",
		rpfRoute(netip.MustParsePrefix("100.65.0.0/16"), "config"), `{"next-hop": "100.64.7.2", "interface": "provider", "preference": 5}`,
		rpfTable+"config/id", "77")
}
