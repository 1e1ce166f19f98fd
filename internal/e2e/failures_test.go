package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The failures of docs/failures.md. TestFailures sees that the stream comes back long
// before PIM's own timers would bring it, and BenchmarkFailures measures how long.

// In each topology the stream goes from src to tv, at first through the router "main".
const (
	twoOnTheLAN = `
routers: [core, main, spare]
hosts: [src, tv]
links: [{name: studio, nodes: [src, core]}, [core, main], [core, spare], {name: lan, nodes: [main, spare, tv]}]
`
	twoAtTheSource = `
routers: [main, spare, last]
hosts: [src, tv]
links: [{name: studio, nodes: [src, main, spare]}, [main, last], {nodes: [spare, last], cost: 2}, {name: lan, nodes: [last, tv]}]
`
	// The spare is the LAN's DR, but has the worse route.
	assertOnTheLAN = `
routers: [core, main, spare, last]
hosts: [src, tv, pc]
links: [{name: studio, nodes: [src, core]}, [core, main], [core, spare], {name: lan, nodes: [main, last, spare, tv]}, [last, pc]]
`
	twoInTheCore = `
routers: [first, main, spare, last]
hosts: [src, tv]
links: [{name: studio, nodes: [src, first]}, [first, main], [first, spare], [main, last], {nodes: [spare, last], cost: 2}, {name: lan, nodes: [last, tv]}]
`
	// The RPs are off the shortest path.
	twoRPs = `
routers: [first, main, spare, last]
hosts: [src, tv]
links:
  [{name: studio, nodes: [src, first]}, [first, last], [first, main], [first, spare], [main, last], {nodes: [spare, last], cost: 2}, {name: lan, nodes: [last, tv]}]
`
)

type failure struct {
	name     string
	topology string

	standbyOn string // a link
	bfd       bool   // on every link
	anySource bool
	rp        string // a router, for a static RP
	prepare   func(*trial)
	// settled waits for what must be in place once the stream flows.
	settled func(*trial, inet.Channel)

	strike   func(*trial)
	newcomer bool // what counts is a channel that is asked for after the strike
	unknown  bool // and the RP has not heard of its source by then
	lossless bool
	// mend, if set, must lose nothing.
	mend func(*trial)

	inFRR bool // FRR has what it takes
}

func (f failure) String() string { return f.name }

// A trial is a failure's network in one family.
type trial struct {
	*network
	failure

	family inet.Family
}

func powerOff(t *trial) { t.must(t.PowerOff("main")) }

func cut(link string) func(*trial) {
	return func(t *trial) { t.must(t.Cut(t.Link(link), "main", lab.BothWays)) }
}

func mend(link string) func(*trial) { return func(t *trial) { t.must(t.Mend(t.Link(link))) } }

func powerOn(t *trial) {
	t.must(t.PowerOn("main"))
	t.must(t.Daemons["main"].Start(t.t.Context()))
}

func standsBy(t *trial, c inet.Channel) {
	t.awaitValue("spare", routePath(c, "branches/branch[interface-id=lan]/state/backup-state"), "STANDING_BY")
	t.awaitCount("spare", routePath(c, "state/counters/packets"), 50)
}

func failures() []failure {
	return []failure{
		{name: "DR dies, standby", topology: twoOnTheLAN, standbyOn: "lan", settled: standsBy, strike: powerOff, mend: powerOn},
		{name: "DR dies, BFD", topology: twoOnTheLAN, bfd: true, strike: powerOff, inFRR: true},
		{name: "DR's cable dies, standby", topology: twoOnTheLAN, standbyOn: "lan", anySource: true, rp: "core", settled: standsBy, strike: cut("lan"), mend: mend("lan")},
		{name: "DR's uplink falls silent, standby", topology: twoOnTheLAN, standbyOn: "lan", settled: standsBy, strike: cut("core-main"), mend: mend("core-main")},
		{name: "DR loses its route, tracking", topology: twoOnTheLAN, prepare: trackTheSources, strike: starveTheDR},
		{name: "Assert winner dies, BFD", topology: assertOnTheLAN, bfd: true, prepare: makeTheSpareDR, settled: loseTheAssert, strike: powerOff},
		{name: "upstream neighbour dies, BFD", topology: twoInTheCore, bfd: true, prepare: addWorseRoute, strike: powerOff},
		{name: "sources' DR dies, BFD", topology: twoAtTheSource, bfd: true, anySource: true, rp: "last", strike: powerOffAndConverge, newcomer: true, unknown: true, inFRR: true},
		{name: "first hop falls deaf, standby", topology: twoAtTheSource, standbyOn: "studio", strike: cut("studio"), mend: mend("studio")},
		{name: "BSR and RP dies", topology: twoRPs, anySource: true, prepare: electRPs, settled: leaveTheRP, strike: loseTheRP, newcomer: true, lossless: true},
		{name: "anycast RP reboots", topology: twoRPs, anySource: true, prepare: shareAnRP, settled: leaveTheRP, strike: reboot, newcomer: true, lossless: true},
		{name: "sticky LAN flaps for 1 s", topology: twoOnTheLAN, prepare: makeSticky, strike: flapTheLAN},
		{name: "better DR returns", topology: twoOnTheLAN, prepare: holdMainBack, strike: letMainIn, lossless: true, inFRR: true},
		{name: "core daemon stops", topology: twoInTheCore, prepare: addWorseRoute, strike: stopDaemon},
		{name: "core daemon stops after drain", topology: twoInTheCore, prepare: addWorseRoute, strike: drainAndStop, lossless: true},
		{name: "address gone for 50 ms", topology: twoOnTheLAN, strike: dropTheAddress, inFRR: true},
	}
}

func powerOffAndConverge(t *trial) {
	powerOff(t)
	t.must(t.Converge())
}

func trackTheSources(t *trial) {
	t.set("main", on("PIM", "lan", "tracks/track[name=sources]/config/route"), t.subnet("studio", t.family).String())
}

func starveTheDR(t *trial) {
	cut("core-main")(t)
	t.must(t.Converge())
}

// makeTheSpareDR has both routers forward: the spare for tv, and main for the Joins of the last hop.
func makeTheSpareDR(t *trial) {
	t.priority("spare", "lan", 99)
	t.ip("spare", "route del %v", t.subnet("studio", t.family))
	t.ip("spare", "route add %v via %v metric 30 proto static", t.subnet("studio", t.family), t.addr("core", "core-spare", t.family))
}

func loseTheAssert(t *trial, c inet.Channel) {
	t.join("pc", t.sender("src", c.Group, 100), traffic.Named)
	t.awaitValue("spare", routePath(c, "branches/branch[interface-id=lan]/state/assert-state"), "LOSER")
}

func addWorseRoute(t *trial) {
	t.ip("last", "route add %v via %v metric 30", t.subnet("studio", t.family), t.addr("spare", "spare-last", t.family))
}

func electRPs(t *trial) {
	for router, priorities := range map[string][2]int{"main": {9, 1}, "spare": {1, 9}} {
		address := t.addLoopback(router)
		t.set(router, rps(t.family)+"bsr/candidate-bsr/config", fmt.Sprintf(`{"address": "%v", "priority": %d, "interval": 1}`, address, priorities[0]),
			rps(t.family)+"bsr/candidate-rp/config", fmt.Sprintf(`{"address": "%v", "priority": %d, "interval": 1}`, address, priorities[1]))
	}
	t.setAll("PIM/global/rp-selection/config/skip-unreachable", "true")
	for router := range t.Daemons {
		await(t.t, router+"'s RPs", 2, func() int { return strings.Count(t.get(router, "PIM/global/rp-mappings"), `"priority"`) })
	}
	// The set is known, and must now outlast the test without a BSR.
	for _, router := range []string{"main", "spare"} {
		t.set(router, rps(t.family)+"bsr/candidate-rp/config/interval", "60", rps(t.family)+"bsr/candidate-bsr/config/interval", "60")
	}
}

func loseTheRP(t *trial) {
	powerOff(t)
	for _, router := range []string{"first", "spare", "last"} {
		t.ip(router, "route del %v", t.loopback("main"))
	}
}

func (t *trial) loopback(router string) netip.Addr {
	return netip.MustParseAddr(fmt.Sprint([]string{"192.0.2.", "2001:db8::"}[t.family], 1+slices.Index(t.Routers, router)))
}

// addLoopback gives an RP an address, and the other routers a route to it.
func (t *trial) addLoopback(router string) netip.Addr {
	address := t.loopback(router)
	t.ip(router, "address add %v dev lo", address)
	t.routeTo(address, router, "first", "last")
	other := map[string]string{"main": "spare", "spare": "main"}[router]
	t.ip(other, "route replace %v via %v", address, t.addr("first", "first-"+other, t.family))
	return address
}

func (t *trial) routeTo(address netip.Addr, owner string, from ...string) {
	for _, router := range from {
		link := map[string]string{"first": "first-" + owner, "last": owner + "-last"}[router]
		t.ip(router, "route replace %v via %v", address, t.addr(owner, link, t.family))
	}
}

// shareAnRP has sources register with the spare, and viewers join main.
func shareAnRP(t *trial) {
	shared := netip.MustParseAddr([]string{"192.0.2.200", "2001:db8::200"}[t.family])
	members := fmt.Sprintf(`["%v", "%v"]`, t.addLoopback("main"), t.addLoopback("spare"))
	t.staticRP(t.family, shared)
	for _, router := range []string{"main", "spare"} {
		t.ip(router, "address add %v dev lo", shared)
		t.set(router, fmt.Sprintf("%srendezvous-points/rendezvous-point[address=%v]/config/anycast-members", rps(t.family), shared), members)
	}
	t.routeTo(shared, "spare", "first")
	t.routeTo(shared, "main", "last")
}

func leaveTheRP(t *trial, c inet.Channel) {
	t.awaitRoute("last", c, "first>lan JOINED")
	t.awaitValue("last", routePath(c, "state/switch/phase"), "")
}

func reboot(t *trial) {
	powerOff(t)
	powerOn(t)
}

func makeSticky(t *trial) {
	for _, router := range []string{"main", "spare"} {
		t.set(router, on("PIM", "lan", "sticky-dr/config/enabled"), "true")
	}
	await(t.t, "a sticky DR", true, func() bool {
		return slices.Contains([]string{"ELECTED", "ADOPTED"}, t.get("spare", on("PIM", "lan", t.ofFamily("state/dr-reason"))))
	})
}

// flapTheLAN takes the carrier from both routers, as a switch that restarts does.
func flapTheLAN(t *trial) {
	for _, up := range []bool{false, true} {
		for _, router := range []string{"main", "spare"} {
			t.must(t.SetCarrier(router, t.Link("lan"), up))
		}
		if !up {
			time.Sleep(time.Second)
		}
	}
}

func holdMainBack(t *trial) {
	if t.Daemons["main"] == nil {
		t.configureFRR("main", "configure", "interface lan", "no ip pim", "no ip igmp")
		return
	}
	stopDaemon(t)
}

func letMainIn(t *trial) {
	if t.Daemons["main"] == nil {
		t.configureFRR("main", "configure", "interface lan", "ip pim", "ip pim drpriority 50", "ip igmp")
		return
	}
	t.must(t.Daemons["main"].Start(t.t.Context()))
	await(t.t, "the handover", true, func() bool {
		return !slices.ContainsFunc(t.routes("spare"), func(r show.Route) bool { return len(r.Outgoing) > 0 && r.Group == t.group(0) })
	})
}

func stopDaemon(t *trial) { t.must(t.Daemons["main"].Stop(sigterm)) }

func drainAndStop(t *trial) {
	if out, err := t.cli("main", "drain"); err != nil {
		t.t.Fatalf("%v: %s", err, out)
	}
	stopDaemon(t)
}

func dropTheAddress(t *trial) {
	kernel := t.Nodes["main"].Netlink
	device, err := kernel.LinkByName("lan")
	t.must(err)
	addrs, err := kernel.AddrList(device, []int{unix.AF_INET, unix.AF_INET6}[t.family])
	t.must(err)
	for _, a := range addrs {
		t.must(kernel.AddrDel(device, &a))
	}
	time.Sleep(50 * time.Millisecond)
	for _, a := range addrs {
		t.must(kernel.AddrAdd(device, &a))
	}
}

func (t *trial) ofFamily(path string) string { return []string{"", "ipv6/"}[t.family] + path }

func (t *trial) priority(router, link string, priority int) {
	if t.Daemons[router] == nil {
		t.configureFRR(router, "configure", "interface "+link, fmt.Sprint("ip pim drpriority ", priority))
		return
	}
	t.set(router, on("PIM", link, "config/dr-priority"), strconv.Itoa(priority))
}

// interfacesOf counts the other routers on each of a router's interfaces.
func (n *network) interfacesOf(router string) (peers map[string]int) {
	peers = map[string]int{}
	for _, l := range n.Links {
		for _, node := range l.Nodes {
			if node != router && slices.Contains(l.Nodes, router) && slices.Contains(n.Routers, node) {
				peers[l.Interface(router)]++
			}
		}
	}
	return peers
}

// enableBFD turns it on between all routers, and waits for the sessions of both families.
func (n *network) enableBFD(interval time.Duration) {
	n.t.Helper()
	for router := range n.Daemons {
		for link := range n.interfacesOf(router) {
			n.set(router, on("PIM", link, "enable-bfd/config"), bfdConfig(interval))
		}
	}
	for router := range n.Daemons {
		peers := 0
		for _, count := range n.interfacesOf(router) {
			peers += count
		}
		n.awaitSessions(router, 2*peers, fmt.Sprint("UP SPEAKING ", 3*interval))
	}
}

// setUp gives main the DR's role wherever it has a rival, and turns on what the failure needs.
func (t *trial) setUp(interval time.Duration) {
	for _, link := range []string{"lan", "studio"} {
		if slices.Contains(t.Link(link).Nodes, "main") {
			t.priority("main", link, 50)
		}
	}
	if t.standbyOn != "" {
		for _, router := range []string{"main", "spare"} {
			t.set(router, on("PIM", t.standbyOn, "standby/config/enabled"), "true")
		}
	}
	if t.rp != "" {
		t.staticRP(t.family, t.rpAddress())
	}
	if t.bfd {
		t.enableBFD(interval)
	}
	for router := range t.frrPIDs {
		t.setUpFRR(router, interval)
	}
	if t.prepare != nil {
		t.prepare(t)
	}
}

func (t *trial) rpAddress() netip.Addr {
	return t.addr(t.rp, map[string]string{"core": "studio", "last": "lan"}[t.rp], t.family)
}

func (t *trial) mode() traffic.Mode {
	if t.anySource {
		return traffic.AnySource
	}
	return traffic.Named
}

// group returns the nth group of the failure's kind.
func (t *trial) group(n int) netip.Addr {
	b := nthGroup(t.family, n).AsSlice()
	if t.anySource {
		copy(b, asm(t.family).AsSlice()[:1+t.family])
	}
	group, _ := netip.AddrFromSlice(b)
	return group
}

// prepareNewcomer has the RP learn of a stream that nobody wants yet, if the failure calls for that.
func (t *trial) prepareNewcomer(s *traffic.Sender) {
	if !t.newcomer || t.unknown {
		return
	}
	s.Start(t.t.Context())
	await(t.t, "the Register-Stop", true, func() bool {
		return slices.ContainsFunc(t.Routers, func(r string) bool {
			return t.get(r, routePath(s.Channel, "state/register-state")) == "PRUNE"
		})
	})
}

func (t *trial) admitNewcomer(s *traffic.Sender) receiver {
	tv := t.join("tv", s, t.mode())
	if t.unknown {
		s.Start(t.t.Context())
	}
	return tv
}

// flowsOnce waits until the duplicates have ended.
func (r receiver) flowsOnce() traffic.Tally {
	r.t.Helper()
	await(r.t, r.name+": new duplicates", 0, func() uint64 {
		before := r.Tally().Duplicated
		return r.flows().flows().Tally().Duplicated - before
	})
	return r.Tally()
}

func TestFailures(t *testing.T) {
	t.Parallel()
	together(t, failures(), func(t *testing.T, f failure) {
		// The families take turns. The stories play each failure in both.
		turn := slices.IndexFunc(failures(), func(g failure) bool { return g.name == f.name })
		trial := &trial{network: startPlain(t, f.topology), failure: f, family: inet.Family(turn % 2)}
		trial.setUp(bfdInterval)
		trial.test()
	})
}

func (t *trial) test() {
	watched, unwatched := t.stream("src", t.group(0)), t.sender("src", t.group(1), 100)
	first := t.join("tv", watched, t.mode()).flows()
	if t.settled != nil {
		t.settled(t, watched.Channel)
	}
	t.prepareNewcomer(unwatched)
	first.flowsOnce()
	tv := t.join("tv", watched, t.mode()).flows()

	t.strike(t)
	if t.newcomer {
		t.admitNewcomer(unwatched).flows()
	}
	struck := tv.flowsOnce()
	if t.lossless && struck.Lost > 0 {
		t.t.Errorf("the failure cost %+v", tv.Outages())
	}
	if t.standbyOn == "lan" && (struck.Lost == 0 || struck.Lost > uint64(rate)/4) { // no daemon has a part in this
		t.t.Errorf("the takeover cost %+v", tv.Outages())
	}
	if t.mend == nil {
		return
	}
	t.mend(t)
	counter := routePath(watched.Channel, "state/counters/packets")
	t.awaitCount("main", counter, t.number("main", counter)+rate)
	if mended := tv.flowsOnce(); mended.Lost > struck.Lost {
		t.t.Errorf("the return cost packets: %+v", tv.Outages())
	}
}
