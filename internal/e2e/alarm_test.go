package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An alarmPanel has a router's alarms, from an ON_CHANGE subscription.
type alarmPanel struct {
	t      testing.TB
	mu     sync.Mutex
	alarms []show.Alarm
	most   int
}

func (n *network) alarmPanel(router string) *alarmPanel {
	p := &alarmPanel{t: n.t}
	c := n.Daemons[router].Client
	go func() {
		_ = c.Follow(n.t.Context(), func(root *tree.Node) bool { // it ends with the test
			p.mu.Lock()
			defer p.mu.Unlock()
			p.alarms = show.Alarms(root)
			p.most = max(p.most, len(p.alarms))
			return true
		}, show.AlarmsPath)
	}()
	return p
}

func (p *alarmPanel) read() []show.Alarm {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.alarms
}

// shows waits for the alarms' IDs, in any order, and returns the alarms.
func (p *alarmPanel) shows(ids ...string) (alarms []show.Alarm) {
	p.t.Helper()
	slices.Sort(ids)
	await(p.t, "the alarms", strings.Join(ids, " | "), func() string {
		var got []string
		alarms = p.read()
		for _, a := range alarms {
			got = append(got, a.ID)
		}
		slices.Sort(got)
		return strings.Join(got, " | ")
	})
	return alarms
}

func (n *network) events(router string, args ...string) (lines []string) {
	n.t.Helper()
	var events []show.Event
	n.must(json.Unmarshal([]byte(n.show(router, append([]string{"events", "--json"}, args...)...)), &events))
	for _, e := range events {
		lines = append(lines, e.Kind+" "+e.Text)
	}
	return lines
}

func (n *network) awaitEvent(router, want string, args ...string) {
	n.t.Helper()
	await(n.t, "an event", want, func() string {
		lines := n.events(router, args...)
		if slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, want) }) {
			return want
		}
		return strings.Join(lines, "; ")
	})
}

func TestAlarmsReachTelemetryTheLogAndPrometheus(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, bridged, "--metrics", metricsAddress)
		const name = `<b>"News"\n`
		quoted := asJSON(t, name)
		n.set("r3", monitoring+"config", `{"clear-after": 0, "metric-channels": 1, "silence": 2000, "groups": "232.0.0.0/8 ff3e::/32"}`,
			monitoring+"channels/channel", fmt.Sprintf(`[{"config": {"name": %s, "groups": "%v"}}]`, quoted, ssm(f).Next()))
		n.pointRoute(f, 0)
		panel, s := n.alarmPanel("r3"), n.stream("src", ssm(f).Next())
		n.join("tv", s, traffic.Named).flows()
		panel.shows()

		mend := n.drop("r2", "r2-r3")
		a := panel.shows("STREAM_SILENT:" + s.String())[0]
		if a.Severity != "MAJOR" || a.Text != fmt.Sprint(name, " ", s.Channel, " is silent on r2") {
			t.Errorf("got %+v", a)
		}
		n.awaitValue("r3", routePath(s.Channel, "health/state/status"), "SILENT")
		n.awaitLog("r3", `an alarm is raised" alarm=`+a.ID)
		idle := n.join("tv", n.sender("src", ssm(f), 100), traffic.Named)
		labels := fmt.Sprintf(`\{group="%v",name="<b>\\"News\\"\\\\n",source="%v"\}`, s.Group, s.Source)
		await(t, "the second channel", true, func() bool { return strings.Contains(n.scrape("r3"), "coppice_channels_without_metrics 1") })
		n.wantMatches("the metrics", n.scrape("r3"), `\ncoppice_alarms\{type="STREAM_SILENT"\} [12]\n`, `\ncoppice_alarms\{type="NEIGHBOR_DOWN"\} 0\n`,
			`\ncoppice_alarm\{resource="\(.*\)",severity="MAJOR",type="STREAM_SILENT"\} 1\n`, `\ncoppice_channel_status`+labels+` 4\n`, `\ncoppice_channel_lost_total`+labels+` 0\n`)
		top, err := n.cli("r3", "top", "--count", "1", "--interval", "100ms", "--sort", "health", "--unhealthy", "--name", "news", "--interface", "tv")
		n.must(err)
		n.wantMatches("top", top, `0 of 1 routes active.* 1 unhealthy\n.*\n.* r2 +tv +SILENT +0 +<b>`)
		idle.Leave(0)

		mend()
		panel.shows()
		n.awaitLog("r3", `an alarm has cleared" alarm=`+a.ID)
		lost := n.number("r3", routePath(s.Channel, "health/state/lost"))
		n.awaitEvent("r3", fmt.Sprint("GAP ", lost, " lost, with no packet for "), s.Group.String())
		n.moveRoute(f, 1, 1)
		n.awaitEvent("r3", "SWITCH now comes by r1, in place of r2", s.Source.String(), s.Group.String(), "--since", "1h")
		if others := n.events("r3", s.Group.Next().String()); len(n.events("r3", "--until", "1h")) > 0 || slices.Contains(others, "JOIN now forwarded on tv") {
			t.Errorf("the filters let through %q", others)
		}
	})
}

func TestDeadSparePathIsNotLive(t *testing.T) {
	t.Parallel()
	n, c := twoPaths(t, inet.IPv4)
	n.set("r1", monitoring+"config/clear-after", "0")
	n.viewLive(c)
	panel, p := n.alarmPanel("r1"), n.samePackets(c, 0, 20)
	p.play(t)
	for way, link := range []string{"a", "b"} {
		p.runs(t, 100)
		p.cut[way].Store(true)
		panel.shows("STREAM_UNPROTECTED:" + c.String())
		n.awaitValue("r1", routePath(c, "state/switch/silent-interface"), link)
		n.awaitValue("r1", livePolicy(inet.IPv4, "state/status"), "NONE_PROTECTED")
		var last [2]int
		for way, path := range []string{"first-path", "second-path"} {
			last[way] = n.number("r1", routePath(c, "state/switch/counters/"+path+"/last-packet"))
		}
		if last[way] == 0 || last[way] >= last[1-way] {
			t.Errorf("without %s, the last packets were at %v", link, last)
		}
		if routes := n.show("r1", "routes"); strings.Contains(routes, "LIVE") || !strings.Contains(routes, "ONE_PATH_SILENT") {
			t.Error(routes)
		}
		p.cut[way].Store(false)
		panel.shows()
		n.awaitValue("r1", routePath(c, "state/switch/phase"), "LIVE")
		n.awaitValue("r1", livePolicy(inet.IPv4, "state/status"), "ALL_PROTECTED")
	}
}

func TestRedundantStreamHasItsAlarmAndEvents(t *testing.T) {
	t.Parallel()
	n := start(t, forked)
	l := n.twoLegs(ssm(inet.IPv6), `"mode": "FAILOVER"`)
	panel, p := n.alarmPanel("r1"), l.duet(0, 0, func(_, number int) []byte { return plain(number) })
	p.play(t)
	p.runs(t, 100)
	p.cut[0].Store(true)
	if a := panel.shows("STREAM_UNPROTECTED:" + l.first.channel.String())[0]; !strings.HasSuffix(a.Text, "its first leg is silent") {
		t.Error(a.Text)
	}
	n.awaitEvent("r1", "FAILOVER the spare leg")
	last := func(leg string) int {
		return n.number("r1", streamPath(l.first.channel, "state/counters/"+leg+"-leg/last-packet"))
	}
	if last("first") == 0 || last("spare") <= last("first") {
		t.Errorf("the legs' last packets were at %d and %d", last("first"), last("spare"))
	}
}

func TestProxyHasHealthAndIsTraced(t *testing.T) {
	t.Parallel()
	n := start(t, "routers: [r1]\nproxies: {gw: [r1]}\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, gw], loss: 20}, [gw, tv]]")
	n.monitorAll()
	s := n.stream("src", ssm(inet.IPv4))
	n.join("tv", s, traffic.Named).flows()
	n.alarmPanel("gw").shows("STREAM_LOSS:" + s.String())
	n.awaitFindings(s.Channel, "loss r1>gw")
}

func TestEquipmentHasAlarms(t *testing.T) {
	t.Parallel()
	n := start(t, routedBundle)
	n.set("r1", monitoring+"config/clear-after", "0", on("IGMP", "src", "config/maximum-groups"), "2")
	panel := n.alarmPanel("r1")
	n.awaitBundle()
	panel.shows()
	n.must(n.SetLink(n.Link("e1"), false))
	panel.shows("MEMBER_DOWN:e1")
	n.must(n.SetLink(n.Link("e1"), true))
	panel.shows()

	n.inject("src", "r1", reports(n.addr("src", "src-r1", inet.IPv4), netip.MustParseAddr("192.0.2.1"), wire.Allow, consecutive(ssm(inet.IPv4), 2))...)
	await(t, "a full table", true, func() bool {
		return slices.ContainsFunc(panel.read(), func(a show.Alarm) bool { return a.ID == "TABLE_NEARLY_FULL:IPv4 groups on src" })
	})
}

// manyChannels has r2 join so many channels of src, which are monitored, and sends each some packets a second.
func manyChannels(tb testing.TB, channels, each int) (n *network, stop func() int) {
	n = startPlain(tb, "routers: [r1, r2]\nhosts: [src, tv]\nlinks: [[src, r1], {nodes: [r1, r2], bridge: true}, [r2, tv]]")
	groups := consecutive(ssm(inet.IPv4), channels)
	n.feed(reports(n.addr("tv", "r2-tv", inet.IPv4), n.addr("src", "src-r1", inet.IPv4), wire.Allow, groups))
	n.awaitValue("r1", "/dataplane/state/counters/routes", fmt.Sprint(channels))
	stop = n.spray(groups[0], channels, each*channels)
	n.set("r2", monitoring+"config", `{"groups": "232.0.0.0/8", "silence": 3000, "clear-after": 0}`)
	return n, stop
}

// The neighbour dies with no signal. BFD finds that out.
func TestOneFailureUnderTenThousandChannelsShowsItsCause(t *testing.T) {
	t.Parallel()
	n, stop := manyChannels(t, 10_000, 1)
	defer stop()
	for router, link := range map[string]string{"r1": "r2", "r2": "r1"} {
		n.set(router, on("PIM", link, "enable-bfd/config"), `{"enabled": true, "desired-minimum-tx-interval": 500000, "required-minimum-receive": 500000}`)
	}
	n.awaitSessions("r2", 2, "UP")
	panel := n.alarmPanel("r2")
	n.must(n.Cut(n.Link("r1-r2"), "r1", lab.BothWays))
	cause := fmt.Sprint(n.addr("r1", "r1-r2", inet.IPv4), " on r1")
	ids := []string{"NEIGHBOR_DOWN:" + cause, "NEIGHBOR_DOWN:fe80::1 on r1", "STREAM_SILENT:r1"}
	await(t, "the count", "10000 streams from r1 are silent; the PIM neighbour "+cause+" is down", func() string { return panel.shows(ids...)[2].Text })
	if first := panel.shows(ids...)[0]; first.Severity != "CRITICAL" || first.Type != "NEIGHBOR_DOWN" {
		t.Errorf("the first alarm is %+v", first)
	}
	n.must(n.Mend(n.Link("r1-r2")))
	n.awaitEvent("r2", "ALARM STREAM_SILENT", ssm(inet.IPv4).String())
	panel.mu.Lock()
	defer panel.mu.Unlock()
	if lines := strings.Count(n.Daemons["r2"].Log(), "an alarm"); panel.most > 12 || lines > 40 {
		t.Errorf("there were %d alarms at once, and %d lines in the log", panel.most, lines)
	}
}
