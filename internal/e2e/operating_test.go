package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

const metricsAddress = "127.0.0.1:9340"

func (n *network) scrape(router string) string {
	n.t.Helper()
	return n.scrapeAt(router, metricsAddress)
}

func (n *network) scrapeAt(router, address string) string {
	n.t.Helper()
	return n.fetch(router, address, "/metrics")
}

func (n *network) fetch(router, address, path string) string {
	n.t.Helper()
	var conn net.Conn
	n.must(n.Nodes[router].Do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(n.t.Context(), "tcp", address)
		return err
	}))
	defer conn.Close()
	fmt.Fprintf(conn, "GET %s HTTP/1.0\r\nHost: localhost\r\n\r\n", path)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	n.must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	n.must(err)
	return string(text)
}

func (n *network) wantMatches(what, text string, patterns ...string) {
	n.t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			n.t.Errorf("%s lacks %s:\n%s", what, pattern, text)
		}
	}
}

func TestLogsMetricsAndTop(t *testing.T) {
	t.Parallel()
	n := start(t, strings.Replace(routedBundle, "[r1]", "[r1, r2]", 1)+"  - [r1, r2]\n", "--metrics", metricsAddress, "--log-format", "json")
	d, topics := n.Daemons["r1"], []string{"membership", "pim", "aggregates", "dataplane", "management"}
	busy, calm := n.sender("src", ssm(inet.IPv4), 1000), n.stream("src", ssm(inet.IPv6))
	busy.Start(t.Context())
	n.join("tv", busy, traffic.Named).flows()
	n.join("tv", calm, traffic.Named).flows()
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "2")
	n.wantMatches("the log", d.Log(), `"a neighbour is up","interface":"r2"`, `"msg":"set","user":"uid 0","from":"pid \d+","result":"OK"`)
	if strings.Contains(d.Log(), "DEBUG") {
		t.Error("the log has too much:", d.Log())
	}

	series := func() int { return strings.Count(n.scrape("r1"), "\ncoppice_") }
	before := series()
	for _, topic := range topics {
		n.set("r1", "/logging/config/"+topic, "DEBUG")
	}
	n.awaitValue("r1", "/logging/state/management", "DEBUG")
	n.join("tv", n.stream("src", asm(inet.IPv4)), traffic.AnySource).flows()
	n.ip("tv", "link set dev e1 down")
	for _, topic := range topics {
		await(t, "debugging "+topic, true, func() bool { return regexp.MustCompile(`"DEBUG".*"topic":"` + topic).MatchString(d.Log()) })
	}
	n.set("r1", "/logging/config/pim", "ERROR")
	n.must(n.Daemons["r2"].Stop(sigterm))
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "0")
	if strings.Contains(d.Log(), "a neighbour is down") {
		t.Error("PIM still logs")
	}

	n.wantMatches("the metrics", n.scrape("r1"), `\ncoppice_dataplane_routes 4\n`, `\ncoppice_igmp_group_count\{interface="lag0"\} 2\n`,
		`# TYPE coppice_pim_hello_messages_total counter`, `\ncoppice_lacp_member_distributing\{aggregate="lag0",member="e1"\} 0\n`, `\ngo_goroutines \d`)
	after := series()
	if after > before {
		t.Errorf("a new group took the series from %d to %d", before, after)
	}

	out, err := n.command("r1", coppice(t), "top", "--run-dir", d.Dir, "--count", "1", "--lines", "2", "--json")
	n.must(err)
	var view show.View
	n.must(json.Unmarshal([]byte(out), &view))
	if top := view.Busiest; view.Active != 3 || len(top) != 2 || top[0].Group != busy.Group || int(top[0].Bits/top[0].Packets/8/100) != 10 {
		t.Error("top gives", out)
	}
}

func TestWhyExplains(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1, r2, r3]\nhosts: [src, tv]\nlinks: [[src, r1], [r1, r2], [r1, r3], {name: lan, nodes: [r2, r3, tv]}]")
	s := n.sender("src", ssm(inet.IPv4), 100)
	says := func(router string, c inet.Channel, pattern string) {
		t.Helper()
		await(t, "why", pattern, func() string {
			out := n.show(router, "why", c.Source.String(), c.Group.String(), "--interval", "200ms")
			if regexp.MustCompile("(?s)" + pattern).MatchString(out) {
				return pattern
			}
			return out
		})
	}
	says("r3", s.Channel, `nobody has asked this router for it.*No listener on .*lan.* has reported it`)
	n.join("tv", s, traffic.Named)
	says("r3", s.Channel, `would be forwarded to lan, but none of its packets arrives.*has joined it at 10.0.3.1 on r1.*Nothing came on r1`)
	s.Start(t.Context())
	says("r1", s.Channel, `is forwarded to r3\..*The source is on src.*packets came.*A PIM neighbour has joined it on r3`)
	says("r2", s.Channel, `is not forwarded.*Listeners want it on lan, but it is for the DR, 10.0.4.3, to forward there`)
	says("r3", inet.Channel{Source: s.Source.Next(), Group: s.Group}, `The listeners on lan ask only for `+s.Source.String())
	n.join("tv", n.sender("src", asm(inet.IPv4), 100), traffic.AnySource)
	says("r3", inet.Channel{Source: s.Source, Group: asm(inet.IPv4)}, `only the route of its group.*The group has no RP`)
	unrouted := inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: s.Group}
	n.inject("tv", "lan", n.report("tv", unrouted))
	says("r3", unrouted, `There is no unicast route to the source`)
}

// Forged reports and Hellos, far past every limit, come by an aggregate with a viewer
// and a neighbour on it.
func TestFloodHarmsNothingThatIsEstablished(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1, r2]\nhosts: [src, tv]\nlinks:\n  - [src, r1]\n  - [r2, tv]\n"+
		"  - {name: lag0, nodes: [r1, r2], members: [{name: e0, nodes: [r1, r2]}, {name: e1, nodes: [r1, r2]}]}")
	n.set("r1", "/dataplane/config/control-packet-rate", "100", on("IGMP", "lag0", "config/enabled"), "true", on("IGMP", "lag0", "config/maximum-groups"), "50",
		on("IGMP", "lag0", "config/off-subnet-senders"), "10.0.0.0/8")
	n.set("r2", on("PIM", "lag0", "config/hello-interval"), "1", on("PIM", "lag0", "config/dead-timer"), "4")
	s := n.stream("src", ssm(inet.IPv4))
	tv := n.join("tv", s, traffic.Named).flows()
	neighbor := on("PIM", "lag0", fmt.Sprintf("neighbors/neighbor[neighbor-address=%v]/state/neighbor-established", n.addr("r2", "lag0", inet.IPv4)))
	established := func() string { return n.get("r1", neighbor) + n.get("r2", lacpPath+"members/member/state/last-change") }
	before, hellos := established(), func() int { return n.number("r1", on("PIM", "lag0", "state/counters/hello-messages")) }

	var flood []inet.Datagram
	for forged, group := netip.MustParseAddr("10.0.0.0"), ssm(inet.IPv4); len(flood) < 1000; {
		forged, group = forged.Next(), group.Next()
		flood = append(flood, wire.Encode(forged, wire.Report{Records: []wire.Record{{Type: wire.Allow, Group: group, Sources: []netip.Addr{forged}}}}),
			pimwire.Encode(forged, pimwire.Hello{}))
	}
	ctx, stop := context.WithTimeout(t.Context(), patience)
	defer stop()
	for until := s.Sent() + 6*uint64(rate); s.Sent() < until && ctx.Err() == nil; tv.flows() { // past the hold time
		n.inject("r2", "lag0", slices.Clone(flood)...)
	}
	tv.leavesWhole()
	if established() != before || hellos() == 0 {
		t.Errorf("the neighbour and the members went from %s to %s", before, established())
	}
	flooded, groups := n.number("r1", "/dataplane/state/counters/control-flooded"), n.number("r1", on("IGMP", "lag0", "state/group-count"))
	if refused := n.number("r1", on("IGMP", "lag0", "state/drops/limit")); flooded < 1000 || groups != 50 || refused == 0 {
		t.Errorf("%d packets were dropped, %d groups kept and %d refused", flooded, groups, refused)
	}
	if lines := strings.Count(n.Daemons["r1"].Log(), "too many packets"); lines == 0 || lines > 30 {
		t.Errorf("the log has %d lines on it", lines)
	}
}
