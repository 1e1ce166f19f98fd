package e2e

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mrd"
)

// onSwitches runs a command where the bridges are.
func (n *network) onSwitches(args ...string) string {
	n.t.Helper()
	var out []byte
	n.must(n.Bridges.Do(func() (err error) {
		out, err = exec.CommandContext(n.t.Context(), args[0], args[1:]...).Output()
		return err
	}))
	return string(out)
}

// No router queries on the links studio and core, so only the switches' querier does.
const switched = `
routers: [r1, main, spare]
hosts: [src, idle, tv]
links:
  - {name: studio, nodes: [src, r1, idle], snooping: true}
  - {name: core, nodes: [r1, main, spare], snooping: true}
  - {name: lan, nodes: [main, spare, tv], snooping: true}
settings:
  r1:
    IGMP/interfaces/interface[interface-id=studio]/config/enabled: false
    MLD/interfaces/interface[interface-id=studio]/config/enabled: false
  main: &quick
    IGMP/interfaces/interface[interface-id=lan]/config/query-response-interval: 200
    MLD/interfaces/interface[interface-id=lan]/config/query-response-interval: 200
  spare: *quick
`

func TestEveryModeWorksBehindSnoopingSwitches(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, switched).withStandbys("main", "spare")
		sparse, dense, bidir := asm(f), asm(f).Next(), asm(f).Next().Next()
		n.staticRP(f, n.addr("main", "core", f))
		n.setAll(denseMode+"multicast-groups", dense.String())
		n.bidirRP(n.addr("r1", "core", f), bidir)

		s, bystander := n.stream("src", ssm(f)), n.tap("idle", "studio")
		await(t, "flooding", false, func() bool { return bystander.carries(s) })
		viewers := []receiver{n.join("tv", s, traffic.Named).flows()}
		for _, group := range []netip.Addr{sparse, dense, bidir} {
			viewers = append(viewers, n.join("tv", n.stream("src", group), traffic.AnySource).flows())
		}
		n.awaitArmed("spare", s.Channel)
		var before []traffic.Tally
		for _, tv := range viewers {
			before = append(before, tv.flowsOnce()) // dense mode begins with duplicates
		}
		n.replace("r1", syscall.SIGKILL, viewers[0])
		for at, tv := range viewers {
			if tally := tv.flows().Tally(); tally.Lost > 0 || tally.Duplicated > before[at].Duplicated {
				t.Errorf("stream %d had %+v before the restart, and then %+v", at, before[at], tally)
			}
		}
		if count := n.number("spare", on("PIM", "lan", takeovers)); count > 0 {
			t.Errorf("the standby has missed the copies of %d channels", count)
		}

		n.must(n.Cut(n.Link("core"), "main", lab.BothWays))
		n.awaitStandby("spare", s.Channel, "TAKEN_OVER")
		viewers[0].flowsOnce()
	})
}

func TestSwitchLearnsOfTheRouterAndItsGroups(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := startPlain(t, `
routers: [r1, r2]
links: [{name: core, nodes: [r1, r2], snooping: true}]
`)
		const settings = "/network-instances/network-instance[name=DEFAULT]/multicast/router-discovery/config/"
		onWire, from := n.tap("r2", "core"), netip.MustParseAddr(n.get("r1", pimOn(f, "core", "state/address")))
		sent := func() []testkit.Frame {
			return onWire.matching(func(d inet.Datagram) bool { return d.Src == from && mrd.Carries(d) })
		}
		await(t, "r1 in ALL-PIM-ROUTERS", true, func() bool {
			return strings.Contains(n.onSwitches("bridge", "mdb", "show"), "port p1-1 grp ff02::d ")
		})
		awaitLast := func(what string, want ...byte) []testkit.Frame {
			t.Helper()
			await(t, what, hex.EncodeToString(want), func() string {
				var last inet.Datagram
				for _, frame := range sent() {
					last, _ = frame.Datagram()
				}
				return hex.EncodeToString(slices.Delete(slices.Clone(last.Payload), min(2, len(last.Payload)), min(4, len(last.Payload))))
			})
			return sent()
		}
		n.set("r2", on(listeners(f), "core", "config/enabled"), "true")
		first := []byte{0x30, 151}[f]
		n.set("r1", on(listeners(f), "core", "config/enabled"), "true", settings+"advertisement-interval", "180")
		awaitLast("the advertisement, less its checksum", first, 180, 0, 125, 0, 2)
		n.set("r1", settings+"enabled", "false")
		frames := awaitLast("the termination", first+2, 0, 0, 0, 0, 0)
		if f == inet.IPv6 { // tshark knows only a draft's numbers for IPv4
			read := fmt.Sprint(testkit.Tshark(t, capture(t, frames), "_ws.col.Info", "icmpv6.mcast_ra.query_interval", "icmpv6.checksum.status"))
			n.wantMatches("tshark's reading", read, `Router Advertisement icmpv6.checksum.status:1 \S+:125`, "Router Termination icmpv6.checksum.status:1")
		}
		n.awaitValue("r2", on(listeners(f), "core", "state/drops/unsupported"), "0")
	})
}
