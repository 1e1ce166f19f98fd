package e2e

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const discovery = "PIM/global/lhr-discovery/"

// setAll gives every daemon of a router the same settings.
func (n *network) setAll(pairs ...string) {
	n.t.Helper()
	for _, r := range n.Routers {
		if n.Daemons[r] != nil {
			n.set(r, pairs...)
		}
	}
}

// identity returns what a router is listed as: here, its address on its first link.
func (n *network) identity(router string, f inet.Family) netip.Addr {
	for _, l := range n.Links {
		if slices.Contains(l.Nodes, router) {
			return n.addr(router, l.Name, f)
		}
	}
	return netip.Addr{}
}

// awaitLHRs waits for a list to read "NAME NAME complete", or "incomplete".
func (n *network) awaitLHRs(router string, c inet.Channel, want string) {
	n.t.Helper()
	await(n.t, fmt.Sprint(router, "'s list for ", c), want, func() string {
		root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.LHRsPath)
		n.must(err)
		var words []string
		rows := show.LHRs(root)
		for _, r := range n.Routers {
			if slices.ContainsFunc(rows, func(l show.LHR) bool {
				return l.Channel == show.Channel(c) && l.LHR == n.identity(r, inet.FamilyOf(c.Group))
			}) {
				words = append(words, r)
			}
		}
		if count := n.number(router, routePath(c, "state/lhr-count")); count != len(words) {
			words = append(words, fmt.Sprint("of ", count))
		}
		complete := n.get(router, routePath(c, "state/lhrs-complete")) == "true"
		return strings.Join(append(words, map[bool]string{true: "complete", false: "incomplete"}[complete]), " ")
	})
}

func (n *network) trace(c inet.Channel, args ...string) string {
	n.t.Helper()
	for _, r := range n.Routers {
		args = append(args, "--routers", r+"="+n.Daemons[r].Socket())
	}
	source := strings.NewReplacer("0.0.0.0", "*").Replace(c.Source.String())
	out, err := n.command(n.Routers[0], coppice(n.t), append([]string{"trace", source, c.Group.String(), "--interval", "300ms"}, args...)...)
	if err != nil {
		n.t.Fatal("coppice trace:", out)
	}
	return out
}

// awaitFindings waits for those of a trace to read "KIND UPSTREAM>DOWNSTREAM".
func (n *network) awaitFindings(c inet.Channel, want string, args ...string) {
	n.t.Helper()
	await(n.t, "the findings", want, func() string {
		var tree struct {
			Findings []struct{ Kind, Upstream, Downstream string }
		}
		n.must(json.Unmarshal([]byte(n.trace(c, append(args, "--format", "json")...)), &tree))
		var found []string
		for _, f := range tree.Findings {
			found = append(found, fmt.Sprintf("%s %s>%s", f.Kind, f.Upstream, f.Downstream))
		}
		return strings.Join(found, ", ")
	})
}

// lose drops one protocol as it leaves by an interface.
func (n *network) lose(node, link string, protocol inet.Protocol) (mend func()) {
	n.t.Helper()
	n.nft(node, `table netdev lose { chain lose { type filter hook egress device %q priority 0; ip protocol %[2]d drop; ip6 nexthdr %[2]d drop; }; }`, link, protocol)
	return func() { n.nft(node, "delete table netdev lose") }
}

func TestTenRoutersKnowTheirLastHops(t *testing.T) {
	t.Parallel()
	topology, err := os.ReadFile("../lab/labs/last-hops.yaml")
	testkit.Must(t, err)
	n := start(t, strings.Replace(string(topology), "[ne2, ne5]", "{nodes: [ne2, ne5], bridge: true}", 1))
	var channels []inet.Channel
	for f := range inet.Families {
		g1, g2 := n.sender("s1", ssm(f), 100), n.sender("s2", ssm(f).Next(), 100)
		viewers := map[string]receiver{}
		for s, hosts := range map[*traffic.Sender][]string{g2: {"tv4", "tv8", "tv9", "tv10"}, g1: {"tv6", "tv7", "tv8", "tv9"}} {
			for _, host := range hosts {
				r := n.join(host, s, traffic.Named)
				if s == g1 {
					viewers[host] = r
				}
			}
		}
		n.awaitLHRs("ne1", g1.Channel, "ne6 ne7 ne8 ne9 complete")
		n.awaitLHRs("ne1", g2.Channel, "ne4 ne8 ne9 ne10 complete")
		n.awaitLHRs("ne5", g2.Channel, "ne4 ne8 complete")
		g1.Rate = 100
		g1.Start(t.Context())
		viewers["tv8"].flows()
		n.tracesTenRouters(g1.Channel)

		mend := n.drop("ne2", "ne2-ne5")
		n.awaitFindings(g1.Channel, "packets-stop ne2>ne5")
		mend()

		watch := n.launch("ne1", n.process("watch --run-dir %s %s", n.Daemons["ne1"].Dir, routePath(g1.Channel, "last-hop-routers")))
		ne8 := n.identity("ne8", f).String()
		watch.says(t, regexp.QuoteMeta(ne8))
		viewers["tv8"].Leave(0)
		n.awaitLHRs("ne1", g1.Channel, "ne6 ne7 ne9 complete")
		watch.says(t, `(?m)last-hop-router\[address=`+ne8+`\].*deleted`)

		mend = n.lose("ne4", "ne2", inet.PIM)
		n.join("tv8", g1, traffic.Named)
		n.awaitFindings(g1.Channel, "lhr-missing ne2>ne4", "--lhr", ne8)
		mend()
		// The next change shows ne2 that it has missed one.
		viewers["tv7"].Leave(0)
		n.awaitLHRs("ne1", g1.Channel, "ne6 ne8 ne9 complete")
		watch.says(t, `(?s)deleted.*last-hop-router\[address=`+ne8+`\]/state/neighbor`)
		n.join("tv7", g1, traffic.Named)
		n.awaitLHRs("ne1", g1.Channel, "ne6 ne7 ne8 ne9 complete")
		channels = append(channels, g1.Channel)
	}
	n.must(n.Daemons["ne10"].Stop(sigterm))
	n.awaitFindings(channels[0], "unreachable >ne10")
	n.ip("ne2", "link set dev ne5 down")
	for _, c := range channels {
		n.awaitLHRs("ne1", c, "ne7 ne8 complete")
	}
}

func (n *network) tracesTenRouters(c inet.Channel) {
	n.t.Helper()
	const rate = ` +[1-9]\d* pkt/s, [\d.]+ kbit/s +`
	drawing := regexp.MustCompile(strings.ReplaceAll(`
ne1 +s1 RATE4 LHRs, CONNECTED
└─ ne2 +ne2 > ne1 RATE4 LHRs
   ├─ ne4 +ne4 > ne2 RATE2 LHRs
   │  ├─ ne7 +ne7 > ne4 RATE1 LHR, listens
   │  └─ ne8 +ne8 > ne4 RATE1 LHR, listens
   └─ ne5 +ne5 > ne2 RATE2 LHRs
      ├─ ne6 +ne6 > ne5 RATE1 LHR, listens
      └─ ne9 +ne9 > ne5 RATE1 LHR, listens

Not on the tree: ne3 ne10
$`, " RATE", rate))
	await(n.t, "the drawing", "", func() string {
		out := n.trace(c)
		if !drawing.MatchString(out) {
			return out
		}
		return ""
	})
	svg := n.trace(c, "--format", "svg")
	if strings.Count(svg, "pkt/s") < 7 || !strings.Contains(svg, ">ne9<") {
		n.t.Error("the SVG is", svg)
	}
}

func TestListAndReservationMoveWithTheRoute(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, triangle(""))
		n.setAll(discovery+"config/enabled", "true", qosPath+"config/enabled", "true")
		n.set("r3", policy(f, "minimum-bandwidth"), "700")
		n.onSharedTree(f)
		named, other := n.stream("src", ssm(f)), n.stream("src", asm(f))
		viewers := []receiver{n.join("tv", named, traffic.Named).flows(), n.join("tv", other, traffic.AnySource).flows()}
		for move, via := range []string{"r2", "r3"} {
			n.moveRoute(f, move, 2)
			for _, c := range []inet.Channel{named.Channel, inet.AnySource(other.Group)} {
				n.awaitValue("r1", routePath(c, fmt.Sprintf("last-hop-routers/last-hop-router[address=%v]/state/interface", n.identity("r3", f))), via)
				n.awaitLHRs("r1", c, "r3 complete")
			}
			n.awaitReserved("r1", map[string]int{via: 1400})
		}
		n.awaitReserved("r2", nil)
		for _, v := range viewers {
			v.leavesWhole()
		}
		for _, r := range n.Routers {
			n.awaitReserved(r, nil)
		}
	})
}

func TestAccountedOctetsMatchWhatWasSentAndSurviveAKill(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		n.setAll(discovery+"config/enabled", "true")
		n.set("r1", discovery+"accounting/config/enabled", "true", discovery+"accounting/config/checkpoint-interval", "1")
		n.set("r2", on(listeners(f), "tv", "config/fast-leave"), "true")
		s, size := n.sender("src", ssm(f), 100), 100+8+[]int{20, 40}[f]
		totals := fmt.Sprintf("%saccounting/accounts/account[group=%v][source=%v][lhr=%v]/state/", discovery, s.Group, s.Source, n.identity("r2", f))
		spell := func(packets int) receiver {
			tv := n.join("tv", s, traffic.Named)
			n.awaitLHRs("r1", s.Channel, "r2 complete")
			s.Send(packets)
			tv.gets(uint64(packets))
			return tv
		}
		spell(70).Leave(0)
		n.awaitValue("r1", discovery+"accounting/state/counters/written", "1")
		s.Send(5) // for nobody
		spell(30)
		await(t, "the checkpoint", true, func() bool {
			text, _ := os.ReadFile(n.Daemons["r1"].Dir + "/accounting-open.jsonl")
			return strings.Contains(string(text), fmt.Sprintf(`"octets":%d`, 30*size))
		})

		n.restart("r1", syscall.SIGKILL)
		n.awaitValue("r1", totals+"octets", fmt.Sprint(100*size))
		n.awaitValue("r1", discovery+"accounting/state/counters/written", "1")
		out, err := n.command("r1", coppice(t), "records", "--state-dir", n.Daemons["r1"].Dir)
		n.must(err)
		rows, err := csv.NewReader(strings.NewReader(out)).ReadAll()
		n.must(err)
		var got []string
		for _, row := range rows[1:] {
			got = append(got, strings.Join(slices.Delete(row, 4, 7), " "))
		}
		who := fmt.Sprint(s.Source, " ", s.Group, " ", n.identity("r2", f), " r2 ")
		if want := []string{fmt.Sprint(who, 70*size, " false"), fmt.Sprint(who, 30*size, " true")}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		out = n.show("r1", "accounts")
		if !strings.Contains(out, fmt.Sprintln("", 100*size)) {
			t.Error("show accounts says", out)
		}
	})
}

// attributeTypes has tshark decode the PIM on a link, and returns the types of join attribute.
func (t *tap) attributeTypes(tb *testing.T) string {
	tb.Helper()
	var types []string
	file := capture(tb, t.matching(func(d inet.Datagram) bool {
		return wire.HasType(d, wire.TypeJoinPrune) || wire.HasType(d, wire.TypeHello)
	}))
	for _, f := range testkit.Tshark(tb, file, "_ws.expert.message", "_ws.malformed", "pim.cksum.status", "pim.source_ja.flags.attr_type") {
		if f["_ws.expert.message"]+f["_ws.malformed"] != "" || f["pim.cksum.status"] != "1" {
			tb.Errorf("tshark says %v", f)
		}
		types = append(types, strings.FieldsFunc(f["pim.source_ja.flags.attr_type"], func(r rune) bool { return r == ',' })...)
	}
	slices.Sort(types)
	return strings.Join(slices.Compact(types), " ")
}

func attributesStopShortOfFRR(t *testing.T) {
	t.Parallel()
	n := startWithFRR(t, "routers: [r1, r2, r3, r4]\nhosts: [src, tv]\nlinks: [[src, r1], [r1, r2], [r2, r3], [r3, r4], [r4, tv]]", "", "r2")
	n.setAll(discovery+"config/enabled", "true", qosPath+"config/enabled", "true", qosPath+"config/notify-allowed", "10.0.0.0/8")
	n.set("r4", policy(inet.IPv4, "minimum-bandwidth"), "700")
	s, toFRR := n.stream("src", ssm(inet.IPv4)), n.tap("r3", "r2")
	tv := n.join("tv", s, traffic.Named).flows()
	n.awaitLHRs("r3", s.Channel, "r4 complete")
	n.awaitLHRs("r1", s.Channel, "incomplete")
	n.awaitValue("r1", routePath(s.Channel, "branches/branch[interface-id=r2]/state/unreporting-neighbors"), `["10.0.2.2"]`)
	n.awaitFaults("r4", "MINIMUM_BANDWIDTH UPSTREAM 10.0.3.3")
	tv.leavesWhole()
	for _, frame := range toFRR.matching(func(d inet.Datagram) bool { return wire.HasType(d, wire.TypeJoinPrune) }) {
		d, _ := frame.Datagram()
		m, err := wire.Decode(d)
		n.must(err)
		joins, _ := m.(wire.JoinPrune)
		if entry := slices.Concat(joins.Groups[0].Joins, joins.Groups[0].Prunes)[0]; len(entry.Attributes) > 0 {
			t.Errorf("FRR was sent %+v", entry)
		}
	}
}
