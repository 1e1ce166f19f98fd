package e2e

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestSendersOutsideTheSubnetChangeNothingUntilTheyAreAdmitted(t *testing.T) {
	t.Parallel()
	n, f := startPlain(t, single), inet.IPv4
	s := n.stream("src", ssm(f))
	tv, own := n.join("tv", s, traffic.Named).flows(), n.addr("r1", "r1-tv", f).String()
	hello := pimwire.Encode(netip.MustParseAddr("192.0.2.77"), pimwire.Hello{HoldTime: time.Hour, DRPriority: new(uint32(1000))})
	query := wire.Encode(netip.MustParseAddr("1.2.3.4"), wire.Query{Version: wire.V3, Group: f.Zero(), MaxResponse: time.Second, Robustness: 7, Interval: 9 * time.Hour})
	report := wire.Encode(netip.MustParseAddr("10.9.9.9"), wire.OldReport{Version: wire.V2, Group: asm(f)})
	n.inject("tv", "r1", hello, query, report)
	n.awaitValue("r1", on("PIM", "tv", "state/drops/source"), "1")
	n.awaitValue("r1", on("IGMP", "tv", "state/drops/source"), "2")
	n.awaitValue("r1", on("PIM", "tv", "state/dr-address"), own)
	n.awaitValue("r1", on("IGMP", "tv", "state/querier"), own)
	n.awaitValue("r1", on("IGMP", "tv", "state/group-count"), "1")
	tv.flows().leavesWhole()

	n.set("r1", on("PIM", "tv", "config/off-subnet-neighbors"), "192.0.2.0/24", on("IGMP", "tv", "config/off-subnet-senders"), "1.2.3.4/32")
	n.ip("r1", "route add 10.9.9.0/24 dev tv")
	await(t, "the host that a route puts on the link", "10.9.9.9", func() string {
		n.inject("tv", "r1", hello, query, report)
		return n.get("r1", on("IGMP", "tv", "membership-groups/group[group="+asm(f).String()+"]/state/reporter"))
	})
	n.awaitValue("r1", on("PIM", "tv", "state/dr-address"), "192.0.2.77")
	n.awaitValue("r1", on("IGMP", "tv", "state/querier"), "1.2.3.4")
	if silence := time.Until(time.Unix(0, int64(n.number("r1", on("IGMP", "tv", "state/query-expires"))))); silence < time.Minute || silence > 16*time.Minute {
		t.Error("it waits for the querier for", silence)
	}
}

func TestOnlySourcesOfTheLinkAreRegisteredAndOnlyTheRPStopsThat(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, chain)
		const registers = "PIM/global/register/state/"
		rp, core := n.addr("r2", "r2-tv", f), n.tap("r2", "r1")
		n.staticRP(f, rp)
		n.ip("r1", "route add %s dev src", []string{"0.0.0.0/0", "::/0"}[f])
		outsider := inet.Channel{Source: netip.MustParseAddr([]string{"198.51.100.7", "2001:db8::7"}[f]), Group: asm(f)}
		insider := inet.Channel{Source: n.addr("src", "src-r1", f), Group: asm(f)}
		send := func(c inet.Channel) {
			n.inject("src", "r1", inet.Datagram{Src: c.Source, Dst: c.Group, Protocol: inet.UDP, TTL: 9, Payload: []byte{0, 9, 0, 9, 0, 8, 0, 0}}.SealUDP())
		}
		registered := func(c inet.Channel) bool {
			return len(core.matching(func(d inet.Datagram) bool {
				m, _ := pimwire.Decode(d)
				register, is := m.(pimwire.Register)
				return is && register.Channel() == c
			})) > 0
		}
		await(t, "a Register for the source on the subnet", true, func() bool {
			send(outsider)
			send(insider)
			return registered(insider)
		})
		if registered(outsider) {
			t.Error("a default route was enough to have a source registered")
		}

		// With the RP gone, nothing else stops the Registers.
		n.must(n.Daemons["r2"].Stop(sigterm))
		n.set("r1", on("PIM", "src", "config/connected-sources"), outsider.Source.String())
		await(t, "a Register for the source in the settings", true, func() bool {
			send(outsider)
			return registered(outsider)
		})
		state, stop := routePath(outsider, "state/register-state"), pimwire.RegisterStop{Group: outsider.Group, Source: outsider.Source}
		n.inject("r2", "r1", pimwire.EncodeTo(n.addr("r2", "r1-r2", f), n.addr("r1", "r1-r2", f), stop))
		n.awaitValue("r1", registers+"drops/wrong-rp", "1")
		n.awaitValue("r1", state, "JOIN")
		n.inject("r2", "r1", pimwire.EncodeTo(rp, n.addr("r1", "r1-r2", f), stop))
		n.awaitValue("r1", state, "PRUNE")
	})
}
