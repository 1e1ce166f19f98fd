package e2e

import (
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

const takeovers = "state/counters/standby-takeovers"

// withStandbys makes main the DR of the link lan, and has all its routers stand by.
// A busy machine may hold a copy up, so the silence is longer than the default.
func (n *network) withStandbys(routers ...string) *network {
	n.t.Helper()
	n.set("main", on("PIM", "lan", "config/dr-priority"), "50")
	for _, router := range routers {
		n.set(router, on("PIM", "lan", "standby/config"), `{"enabled": true, "silence": 100}`)
	}
	return n
}

func (n *network) awaitStandby(router string, c inet.Channel, state string) {
	n.t.Helper()
	n.awaitValue(router, routePath(c, "branches/branch[interface-id=lan]/state/backup-state"), state)
}

// awaitArmed waits until a standby has had some packets, and so has seen their copies.
func (n *network) awaitArmed(router string, c inet.Channel) {
	n.t.Helper()
	n.awaitStandby(router, c, "STANDING_BY")
	counter := routePath(c, "state/counters/packets")
	n.awaitCount(router, counter, n.number(router, counter)+20)
}

func TestStandbyDoesNotTripOnPauses(t *testing.T) {
	t.Parallel()
	// The DR's copies come after the standby's own packets in one case, and before them in the other.
	together(t, []string{"main", "spare"}, func(t *testing.T, slow string) {
		delays := map[string]string{"main": "0s", "spare": "0s", slow: "10ms"}
		n := startPlain(t, `
routers: [core, main, spare]
hosts: [src, tv]
links: [[src, core], {nodes: [core, main], delay: `+delays["main"]+`}, {nodes: [core, spare], delay: `+delays["spare"]+`}, {name: lan, nodes: [main, spare, tv]}]
`).withStandbys("main", "spare")
		s := n.sender("src", ssm(inet.IPv4), 100)
		tv := n.join("tv", s, traffic.Named)
		n.awaitValue("core", routePath(s.Channel, "state/outgoing-interfaces"), `["main","spare"]`)
		for _, burst := range []int{1, 1, 200, 1, 50, 3} {
			s.Send(burst)
			tv.gets(s.Sent())
			time.Sleep(300 * time.Millisecond) // the pause is the input: it outlasts every silence
		}
		if got := n.number("spare", on("PIM", "lan", takeovers)); got != 0 {
			t.Errorf("%d takeovers", got)
		}
		tv.leavesWhole()
	})
}

func TestOnlyOneOfTwoStandbysGoesOn(t *testing.T) {
	t.Parallel()
	n := startPlain(t, `
routers: [core, main, spare, third]
hosts: [src, tv]
links: [[src, core], [core, main], [core, spare], [core, third], {name: lan, nodes: [main, spare, third, tv]}]
`).withStandbys("main", "spare", "third")
	s := n.stream("src", ssm(inet.IPv6))
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitArmed("spare", s.Channel)
	n.awaitArmed("third", s.Channel)
	for _, step := range [][2]string{{"main", "third"}, {"third", "spare"}} {
		n.must(n.PowerOff(step[0]))
		n.awaitStandby(step[1], s.Channel, "TAKEN_OVER")
		tv.flowsOnce()
	}
}

// The switch keeps the DR's copies from the standby, but not its PIM messages.
func TestStandbyThatSeesNoCopiesMakesNoLastingDuplicates(t *testing.T) {
	t.Parallel()
	n := start(t, twoOnTheLAN).withStandbys("main", "spare")
	s := n.stream("src", ssm(inet.IPv4))
	rules := "add table bridge snooping; add chain bridge snooping ports { type filter hook forward priority 0; }; " +
		"add rule bridge snooping ports oifname { p4-2, p4-3 } ip daddr " + s.Group.String() + " drop"
	n.Nodes["switch"] = n.Bridges
	out, err := n.command("switch", "nft", rules)
	delete(n.Nodes, "switch")
	if err != nil {
		t.Fatal(out)
	}
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitCount("spare", on("PIM", "lan", takeovers), 1)
	n.awaitEvent("spare", "TAKEOVER the standby has taken over on lan")
	before := tv.flowsOnce()
	tv.gets(before.Received + uint64(rate))
	if after := tv.Tally(); after.Duplicated > before.Duplicated || after.Lost > 0 {
		t.Errorf("got %+v, and then %+v", before, after)
	}
}

func TestStandbyWorksAcrossRestartsAndWithNoDaemon(t *testing.T) {
	t.Parallel()
	n := start(t, twoOnTheLAN).withStandbys("main", "spare")
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitArmed("spare", s.Channel)
	n.replace("spare", syscall.SIGKILL, tv)
	n.replace("main", syscall.SIGKILL, tv)
	n.awaitArmed("spare", s.Channel)
	if tally := tv.Tally(); tally.Lost > 0 {
		t.Fatalf("the restarts cost %+v", tally)
	}

	n.must(n.Daemons["spare"].Stop(syscall.SIGKILL))
	n.must(n.Cut(n.Link("core-main"), "main", lab.BothWays))
	tv.flows().flows()
	n.must(n.Daemons["spare"].Start(t.Context()))
	n.awaitStandby("spare", s.Channel, "TAKEN_OVER")
	covered := tv.flowsOnce()
	n.replace("spare", syscall.SIGKILL, tv)
	if tv.Tally().Lost > covered.Lost {
		t.Errorf("a restart after the takeover cost packets: %+v", tv.Outages())
	}
}

func TestStandbyHoldsBackPacketsThatNeedFragmenting(t *testing.T) {
	t.Parallel()
	n := start(t, `
routers: [core, main, spare]
hosts: [src, tv]
links: [[src, core], [core, main], [core, spare], {name: lan, mtu: 1280, nodes: [main, spare, tv]}]
`)
	n.withStandbys("main", "spare").set("spare", on("PIM", "lan", "standby/config/silence"), "1000") // a daemon makes each copy
	s := n.sender("src", ssm(inet.IPv4), 1400)
	s.Start(t.Context())
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitArmed("spare", s.Channel)
	tv.flowsOnce()
	n.must(n.PowerOff("main"))
	n.awaitStandby("spare", s.Channel, "TAKEN_OVER")
	tv.flowsOnce()
}

// FRR is the DR, and then loses its uplink.
func standbyBesideFRR(t *testing.T) {
	t.Helper()
	t.Parallel()
	n := startWithFRR(t, twoOnTheLAN, "interface lan\n ip pim drpriority 50", "main")
	n.set("spare", on("PIM", "lan", "standby/config"), `{"enabled": true, "silence": 500}`)
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitArmed("spare", s.Channel)
	tv.flowsOnce()
	n.must(n.Cut(n.Link("core-main"), "main", lab.BothWays))
	n.awaitStandby("spare", s.Channel, "TAKEN_OVER")
	tv.flowsOnce()
	n.must(n.Mend(n.Link("core-main")))
	tv.flowsOnce()
}
