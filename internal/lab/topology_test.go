package lab_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

const (
	nodes = "routers: [r1]\nhosts: [a, b]\n"
	links = nodes + "links: [[a, r1], [r1, b]]\n"
	news  = links + "streams: {news: {from: a, group: 232.1.1.1}}\n"
)

var pathInError = regexp.MustCompile(`^(f:\d+: )/\S+: `)

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "a lab needs a router",
		"routers: ['r1; reboot']":             `bad node "r1; reboot"`,
		nodes + "link: []":                    `f:3: unknown field "link"`,
		nodes + "links: [[a, r2]]":            `f:3: "r2" is neither`,
		nodes + "links: [[a, r1]]":            "b is on no link",
		nodes + "links: [[a, r1], [r1, a]]":   "f:3: r1 would have two interfaces named a",
		nodes + "links: [{nodes: [a], x: 1}]": `f:3: unknown field "x"`,
		nodes + "links: [{nodes: [a, r1], members: [[a, r1]]}]":               "f:3: a bundle needs a name",
		nodes + "links: [{name: x, nodes: [a, r1], members: [[b, r1]]}]":      "f:3: each member and IPL is a plain link between two of the bundle's nodes",
		nodes + "links: [{name: x, nodes: [a, b, r1], members: [[a, r1]]}]":   "f:3: a bundle has two sides",
		links + "routes: {a: {r1: b}}":                                        `the route from "r1" to "a" must be`,
		links + "duration: soon":                                              "f:4: /duration: expected a time",
		links + "duration: 1s\nduration: 2s":                                  `f:5: /duration: "duration" is given twice`,
		links + "evnets: []":                                                  `f:4: /evnets: unknown field "evnets"; did you mean "events"?`,
		nodes + "links:\n- [a, r1]\n- nodes: [r1, b]\n  mtu: big":             "f:6: /links[2]/mtu: expected a number",
		"routers: [r1]\nhosts:\n- a\n- b\nlinks: [[a, r1]]":                   "f:4: /hosts[2]: b is on no link",
		links + "streams: {s: {from: a, group: 224.0.0.1}}":                   "f:4: stream \"s\" needs a group",
		links + "streams: {s: {from: a, group: nonsense}}":                    "f:4: ",
		links + "settings: {r1: {PIM/interfaces/interface/config/colour: 1}}": `"colour" is not in`,
		news + "listeners: {app: {on: r1, include: [news]}}":                  `f:5: listener "app": "r1" is not a host`,
		news + "listeners: {app: {on: b, exclude: []}}":                       `f:5: listener "app" wants no stream`,
		news + "listeners: {app: {on: b, include: [news], hint: fast}}":       "the hint is shortest, policy or shared",
		news + "events: [1s open app]":                                        "f:5: open takes the name of a listener",
		nodes + "proxies: {gw: [wan]}\nlinks: [[a, r1], [r1, gw], [gw, b]]":   `proxy gw has no interface "wan"`,
		news + "events: [1s join b sport]":                                    `f:5: there is no stream "sport"`,
		news + "events: [1s leave b news]":                                    "f:5: b must join and leave news by turns",
		news + "events: [1 join b news]":                                      `f:5: "1" is not a time`,
		news + "events: [1s down r1-a]":                                       `f:5: there is no link "r1-a"`,
		news + "events: [1s dance r1]":                                        `f:5: unknown verb "dance"`,
		news + "events: [1s mute a-r1]":                                       "f:5: mute takes a link and one of its nodes: a, r1",
		news + "events: [1s cut a-r1 b]":                                      "f:5: cut takes a link and one of its nodes",
		news + "events: [1s mend a-r1 a]":                                     "f:5: cost takes a link and a number from 1; down, up and mend take a link",
		news + "events: [1s power-off a]":                                     "f:5: power-off takes the name of a router",
		news + "events: [1s stop r1, 2s power-off r1]":                        "f:5: r1 must stop and start by turns",
		news + "events: [1s converge r1]":                                     "f:5: converge takes nothing",
		news + "events: [9s stop r1]\nduration: 1s":                           "the duration ends before",
	} {
		if _, err := lab.Parse([]byte(text)); err == nil || !strings.Contains(tree.Locate("f", err).Error(), want) &&
			!strings.Contains(pathInError.ReplaceAllString(tree.Locate("f", err).Error(), "$1"), want) {
			t.Errorf("%s\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestSettingWithoutAKeyAppliesToEveryEntry(t *testing.T) {
	topology, err := lab.Parse([]byte(links + "settings: {r1: {IGMP/interfaces/interface/config/fast-leave: true}}"))
	testkit.Must(t, err)
	config, err := topology.Config("r1")
	testkit.Must(t, err)
	if got := string(config.JSON(tree.Plain)); strings.Count(got, `"fast-leave":true`) != 2 {
		t.Errorf("got %s", got)
	}
}

func TestLabsAsPeopleSaveThem(t *testing.T) {
	const clean = nodes + "links: [{nodes: [a, r1], mtu: 9000}, {nodes: [r1, b], mtu: 9000}]\nstreams: {news: {from: a, group: 'ff3e::a', rate: 50, bare: true}}\n"
	describe := func(text string) string {
		topology, err := lab.Parse([]byte(text))
		testkit.Must(t, err)
		s := topology.Streams["news"]
		return fmt.Sprint(topology.Routers, topology.Links[0].MTU, topology.Links[1].MTU, s.Group, s.Rate, s.Bare)
	}
	variants := testkit.AsSaved(clean)
	variants["quoted numbers"] = strings.NewReplacer("9000", `"9000"`, "50", "'50'", "true", `"true"`, "ff3e::a", "FF3E:0::A").Replace(clean)
	variants["merged"] = strings.NewReplacer("[{nodes", "[&big {nodes", "b], mtu: 9000", "b], <<: *big").Replace(clean)
	variants["JSON"] = `{"routers": ["r1"], "hosts": ["a", "b"], "links": [{"nodes": ["a", "r1"], "mtu": 9000}, {"nodes": ["r1", "b"], "mtu": 9000}],
		"streams": {"news": {"from": "a", "group": "ff3e::a", "rate": 50, "bare": true}}}`
	for name, text := range variants {
		if got, want := describe(text), describe(clean); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}
