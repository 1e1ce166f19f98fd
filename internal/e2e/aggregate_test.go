package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

const (
	lagPath    = "/interfaces/interface[name=lag0]/aggregation/"
	portalPath = lagPath + "portal/"
	lacpPath   = "/lacp/interfaces/interface[name=lag0]/"
	carrier    = "/interfaces/interface[name=lag0]/state/oper-status"
)

func memberPath(link, leaf string) string {
	return fmt.Sprintf("%slinks/link[interface=%s]/state/%s", lagPath, link, leaf)
}

func lacpMember(link, leaf string) string {
	return fmt.Sprintf("%smembers/member[interface=%s]/state/%s", lacpPath, link, leaf)
}

// routedBundle has a router and a host with two links between them.
const routedBundle = `
routers: [r1]
hosts: [src, tv]
links:
  - [src, r1]
  - {name: lag0, nodes: [r1, tv], members: [{name: e0, nodes: [r1, tv]}, {name: e1, nodes: [r1, tv]}]}
`

// awaitBundle waits until every member of lag0 is in use, and every portal whole.
func (n *network) awaitBundle() {
	n.t.Helper()
	for _, node := range n.Link("lag0").Nodes {
		if d := n.Daemons[node]; d != nil {
			await(n.t, "what is amiss on "+node, "", func() string {
				root, err := d.Client.Fetch(n.t.Context(), show.MemberPaths()...)
				n.must(err)
				var amiss strings.Builder
				for _, m := range show.Members(root) {
					if !m.Carrier || m.Status != "DISTRIBUTING" {
						fmt.Fprint(&amiss, m)
					}
				}
				for _, p := range show.Portals(root) {
					if p.Status != "FORMED" {
						fmt.Fprint(&amiss, p.Status, p.Problems)
					}
				}
				return amiss.String()
			})
		}
	}
}

func (n *network) nft(node, format string, args ...any) {
	n.t.Helper()
	testkit.Need(n.t, "nft")
	if out, err := n.command(node, "nft", fmt.Sprintf(format, args...)); err != nil {
		n.t.Fatal("nft:", out)
	}
}

func (t *tap) lacpdus(from string) (pdus []wire.PDU) {
	for _, f := range t.ofType(wire.EtherType) {
		if m, _ := wire.Decode(f.Data[14:]); m != nil {
			if pdu, ok := m.(wire.PDU); ok && pdu.Actor.System.MAC.String() == from {
				pdus = append(pdus, pdu)
			}
		}
	}
	return pdus
}

func TestAggregateIsAnOrdinaryInterface(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	for f := range inet.Families {
		n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows().leavesWhole()
	}
	n.set("r1", "/interfaces/interface[name=lag0]/config/mtu", "9000", "/interfaces/interface[name=lag0]/ethernet/config/mac-address", "02:AB:00:00:00:01")
	for path, want := range map[string]string{
		"/interfaces/interface[name=lag0]/state/type": "iana-if-type:ieee8023adLag", "/interfaces/interface[name=e1]/state/mtu": "9000",
		"/interfaces/interface[name=lag0]/ethernet/state/mac-address": "02:ab:00:00:00:01", lagPath + "state/member": `["e0","e1"]`, lagPath + "state/lag-speed": "20000",
	} {
		n.awaitValue("r1", path, want)
	}
	var members []show.Member
	err := json.Unmarshal([]byte(n.show("r1", "lag", "--json")), &members)
	if err != nil || len(members) != 2 || members[1].Partner != n.get("tv", lacpPath+"state/system-id-mac") {
		t.Errorf("show lag gives %+v, %v", members, err)
	}

	n.set("r1", lagPath+"config/min-links", "2")
	n.ip("tv", "link set e0 down")
	n.awaitValue("r1", memberPath("e1", "status"), "TOO_FEW_LINKS")
	n.awaitValue("tv", carrier, "LOWER_LAYER_DOWN")
	n.ip("tv", "link set e0 up")
	n.awaitBundle()

	for _, node := range []string{"r1", "tv"} {
		n.set(node, lagPath+"config/lag-type", "STATIC")
	}
	n.awaitBundle()
	quiet := n.tap("r1", "e0")
	n.exchange("r1", "lag0", "tv", "lag0").whole("becoming static")
	if len(quiet.ofType(wire.EtherType)) > 0 {
		t.Error("a static aggregate speaks LACP")
	}

	before := n.config("r1")
	err = n.trySet("r1", "/interfaces/interface[name=lag1]/aggregation/config/lag-type", "LACP", "/interfaces/interface[name=src]/aggregation/config/lag-type", "LACP")
	if !strings.Contains(fmt.Sprint(err), "an interface of this name exists") || n.config("r1") != before || strings.Contains(n.ip("r1", "link"), "lag1") {
		t.Errorf("an aggregate in place of a link: got %v, and\n%s", err, n.ip("r1", "link"))
	}
	n.must(n.Daemons["r1"].Stop(sigterm))
	filters, _ := n.command("r1", "tc", "filter", "show", "dev", "e0", "ingress")
	left := n.ip("r1", "link") + filters
	if strings.Contains(left, "lag0") || strings.Contains(left, "PROMISC") || strings.Contains(left, "bpf") {
		t.Error("the daemon left", left)
	}
}

func TestMemberFlapsFiftyTimes(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	x := n.exchange("r1", "lag0", "tv", "lag0")
	for range 50 {
		n.ip("tv", "link set e0 down")
		n.ip("tv", "link set e0 up")
	}
	// The partner sends each second, so its PDUs are a clock that stalls when the machine does.
	pdus := lacpMember("e1", "counters/lacp-in-pkts")
	clock, before := n.tap("r1", "e1"), n.number("r1", pdus)
	n.awaitBundle()
	x.whole("the flaps")
	if seconds := slices.CompactFunc(clock.ofType(wire.EtherType), func(a, b testkit.Frame) bool { return a.Timestamp.Unix() == b.Timestamp.Unix() }); len(seconds) > 6 {
		t.Errorf("it took %d s, and %d PDUs", len(seconds), n.number("r1", pdus)-before)
	}
}

func TestMembersWithNoSpeedComeUpApart(t *testing.T) {
	t.Parallel()
	n := start(t, strings.ReplaceAll(routedBundle, "nodes: [r1, tv]}", "nodes: [r1, tv], delay: 1ms}"))
	for _, link := range []string{"e0", "e1"} {
		n.must(n.SetLink(n.Link(link), false))
		n.withCards("r1", func(cards *ethtool.Ethtool) error {
			_, err := cards.CmdSet(&ethtool.EthtoolCmd{Speed: math.MaxUint16, Speed_hi: math.MaxUint16}, link)
			return err
		})
	}
	n.awaitValue("r1", carrier, "LOWER_LAYER_DOWN")
	n.must(n.SetLink(n.Link("e0"), true))
	first, partner := n.tap("r1", "e0"), n.get("tv", lacpPath+"state/system-id-mac")
	await(t, "five seconds of LACP", true, func() bool { return len(first.lacpdus(partner)) > 7 })
	n.must(n.SetLink(n.Link("e1"), true))
	n.awaitBundle()
	n.awaitValue("r1", lagPath+"state/lag-speed", "0")
}

func TestAggregateIntervalsAndFallback(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	for _, c := range [][2]string{{"SLOW", "LONG"}, {"FAST", "SHORT"}} {
		n.set("r1", lacpPath+"config/interval", c[0])
		n.awaitValue("r1", lacpMember("e0", "timeout"), c[1])
		link, id := n.tap("tv", "e0"), n.get("r1", lacpPath+"state/system-id-mac")
		await(t, "a PDU that says "+c[0], true, func() bool {
			return slices.ContainsFunc(link.lacpdus(id), func(p wire.PDU) bool { return p.Actor.State.Has(wire.ShortTimeout) == (c[0] == "FAST") })
		})
	}
	n.set("r1", lacpPath+"config/fallback", "true", lacpPath+"config/fallback-timeout", "1")
	n.must(n.Daemons["tv"].Stop(sigterm))
	n.awaitValue("r1", memberPath("e0", "status"), "FALLBACK")
	n.awaitValue("r1", memberPath("e1", "status"), "NO_PARTNER")
	n.awaitValue("r1", carrier, "UP")
	n.boot("tv")
	n.awaitBundle()
}

func TestAggregateForwardsThroughACrash(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	n.set("tv", lacpPath+"config/interval", "SLOW") // however slowly this machine starts a daemon
	x, id := n.exchange("r1", "lag0", "tv", "lag0"), n.get("r1", lacpPath+"state/system-id-mac")
	x.whole("the start")
	link, lost, since := n.tap("tv", "e1"), x.losses(), n.get("tv", lacpMember("e1", "last-change"))
	n.restart("r1", syscall.SIGKILL)
	await(t, "a PDU", true, func() bool { return len(link.lacpdus(id)) > 0 })
	x.whole("the restart")
	for _, pdu := range link.lacpdus(id) {
		if !pdu.Actor.State.Has(wire.InSync|wire.Distributing) || pdu.Actor.Port.Number != 2 {
			t.Errorf("r1 sent %+v", pdu.Actor)
		}
	}
	if lost() > 0 || n.get("tv", lacpMember("e1", "last-change")) != since {
		t.Errorf("%d frames were lost, and the partner has %s", lost(), n.get("tv", lacpPath+"members"))
	}
}

func TestConversationsKeepToTheirLinks(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	for _, node := range []string{"r1", "tv"} {
		n.set(node, lagPath+"config/port-algorithm", "C_VID",
			"/interfaces/interface[name=e0]/ethernet/config/port-number", "7", "/interfaces/interface[name=e1]/ethernet/config/port-number", "8",
			lagPath+"link-lists/link-list[first=0]/config", `{"last": 4095, "links": [8, 7]}`)
	}
	n.awaitValue("r1", lacpMember("e1", "masks-agree"), "true")
	n.awaitValue("r1", memberPath("e1", "conversations"), "0-4095")
	n.awaitValue("r1", lagPath+"state/discarding", "true")
	spare, x := n.tap("r1", "e0"), n.exchange("r1", "lag0", "tv", "lag0")
	x.whole("agreeing")
	if len(spare.ofType(experimental)) > 0 {
		t.Error("the spare link carries frames")
	}
	x.stop()

	// The partner's machine sends by the wrong link, and asks for a Marker's answer.
	n.must(n.Daemons["tv"].Stop(sigterm))
	n.boot("tv")
	n.awaitValue("r1", lagPath+"state/discarding", "true")
	n.awaitBundle()
	n.send("tv", "e0", slices.Concat(destination(), station(1, 0), append16(nil, wire.EtherType), wire.Marker{Transaction: 77}.Encode()))
	await(t, "the Marker's answer", true, func() bool {
		return slices.ContainsFunc(spare.ofType(wire.EtherType), func(f testkit.Frame) bool {
			m, _ := wire.Decode(f.Data[14:])
			return m == wire.Marker{Response: true, Transaction: 77}
		})
	})
	n.set("r1", lagPath+"config/discard-wrong-conversation", "ALWAYS")
	n.set("tv", lagPath+"link-lists/link-list[first=0]/config/links", "[7, 8]")
	await(t, "the disagreement", true, func() bool { return strings.Contains(n.show("r1", "lag"), "the digest of the link lists is") })
	n.send("tv", "lag0", flow{from: 1, vid: 3}.frame(0))
	await(t, "the drop", true, func() bool { return n.number("r1", lagPath+"state/drops/wrong-conversation") > 0 })
}

func destination() []byte { return new(wire.Destination())[:] }

func TestServiceTagsAndInstancesChooseTheLink(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	n.set("r1", "/interfaces/interface[name=e0]/ethernet/config/port-number", "1", "/interfaces/interface[name=e1]/ethernet/config/port-number", "2",
		lagPath+"link-lists/link-list[first=0]/config/links", "[1]", lagPath+"link-lists/link-list[first=9]/config/links", "[2]",
		lagPath+"services/service[isid=70000]/config/conversation", "9")
	for algorithm, tags := range map[string][2][]uint16{"S_VID": {{0x8100, 9}, {0x88a8, 9}}, "I_SID": {{0x88e7, 1, 1}, {0x88e7, 1, 70000 & 0xffff}}} {
		n.set("r1", lagPath+"config/port-algorithm", algorithm)
		n.awaitValue("r1", memberPath("e0", "status"), "DISTRIBUTING")
		n.awaitValue("r1", memberPath("e1", "status"), "DISTRIBUTING")
		for i, link := range []string{"e0", "e1"} {
			far, frame := n.tap("tv", link), slices.Concat(station(1, 0), station(0, 0), append16(nil, tags[i]...), make([]byte, 60))
			n.send("r1", "lag0", frame)
			await(t, algorithm+" on "+link, true, func() bool {
				return slices.ContainsFunc(far.all(), func(f testkit.Frame) bool { return slices.Equal(f.Data, frame) })
			})
		}
	}
}
