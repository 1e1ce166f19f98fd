package config_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
	"github.com/coppice-net/coppice/server/internal/config"
)

func TestEveryLeafOfAnAggregateReachesTheRouter(t *testing.T) {
	file, err := config.ReadFile(everything)
	got := convert(t, file, err)
	id, links, services := lag.System{Priority: 100, MAC: lag.MAC{2, 5: 1}}, lag.Lists{{First: 1, Last: 9, Order: []uint16{8, 7}}}, lag.Services{70000: 5}
	equal(t, got.Aggregates["lag0"], relay.Config{
		LACP: lacp.Config{
			Version: 2, System: id, Key: 9, Passive: true, Fast: true, MinLinks: 1, Fallback: true, FallbackTimeout: 30 * time.Second,
			Algorithm: lag.ISID, Lists: links, Services: services, Discard: lacp.Never, PortalSystem: 1, Members: map[string]lacp.Member{"member": {Priority: 64, Number: 7}},
		},
		Uplinks: []string{"studio"},
		Portal: &drcp.Config{
			Portal: id, Number: 1, Systems: 3, Key: 9, GatewayAlgorithm: lag.SVID, PortAlgorithm: lag.ISID, Links: links, Services: services,
			Gateways: lag.Lists{{First: 2, Last: 4, Order: []uint16{2, 1}}}, GatewayDelay: time.Second, TakeoverDelay: 90 * time.Millisecond,
			IPPs: map[string]drcp.IPP{
				"ipl2": {Neighbor: 2, Sharing: lag.Sharing{Method: lag.ByPseudowire, ID: 16}},
				"ipl3": {Neighbor: 3, LoopBreak: true, Sharing: lag.Sharing{Method: lag.ByTag, Tags: []lag.Tags{{First: 1, Last: 2, IPL: 101, Network: 201}}}},
			},
		},
	})
	equal(t, got.Aggregates["lag1"].LACP.System, lag.System{Priority: 300, MAC: lag.MAC{2, 5: 2}})
	equal(t, got.Links["lag0"].MAC, [6]byte{2, 5: 0x10})

	file, err = read(t, "lacp: {config: {system-priority: 0}}\ninterfaces: {interface: [name: x, {name: e, ethernet: {config: {aggregate-id: x}}}]}")
	equal(t, convert(t, file, err).Aggregates["x"].LACP, lacp.Config{
		Version: 2, Algorithm: lag.FlowHash, Services: lag.Services{}, Members: map[string]lacp.Member{"e": {Priority: 32768}},
	})
}

func TestAnActiveBackupAggregateIsStatic(t *testing.T) {
	file, err := read(t, `interfaces: {interface: [
		{name: x, aggregation: {active-backup: {config: {enabled: true, preferred-member: e}}}}, {name: e, ethernet: {config: {aggregate-id: x}}}]}`)
	got := convert(t, file, err).Aggregates["x"]
	equal(t, got.ActiveBackup, &relay.ActiveBackup{Preferred: "e", RevertDelay: 30 * time.Second})
	equal(t, got.LACP.Static, true)
}

func TestMistakesInAggregatesAreNamed(t *testing.T) {
	aggregate := func(body string) string { return "{name: x, aggregation: {" + body + "}}" }
	member := func(name, more string) string {
		return fmt.Sprintf(", {name: %s, ethernet: {config: {aggregate-id: x%s}}}", name, more)
	}
	portal := func(ipps string) string {
		return aggregate("portal: {config: {address: '02:00:00:00:00:01', system-number: 1}, ipps: {ipp: [" + ipps + "]}}")
	}
	const toTwo = "config: {interface: i, neighbor-system-number: 2"
	second := func(text string) string {
		return ", " + strings.NewReplacer("name: x", "name: y", ":01", ":02").Replace(text)
	}
	plain := aggregate("config: {lag-type: LACP}")
	backup := func(more string) string { return aggregate("active-backup: {config: {enabled: true}}, " + more) }
	var crowd strings.Builder
	for n := range lag.MaxMembers + 1 {
		crowd.WriteString(member(fmt.Sprint("e", n), ""))
	}
	for entries, want := range map[string]string{
		member("e", "")[1:]:    `"x" is not among the configured interfaces`,
		member("x", "")[1:]:    "an aggregate cannot be a member",
		plain + crowd.String(): "an aggregate may have 64 members",
		plain + member("e", ", port-number: 1") + member("f", ""):                                                                             "on all members of x or on none",
		plain + member("e", ", port-number: 1") + member("f", ", port-number: 1"):                                                             "the port number 1 of x is taken by e",
		plain + member("e", ", mac-address: '01:00:5e:00:00:01'"):                                                                             "not a unicast address",
		aggregate("link-lists: {link-list: [config: {first: 1, links: [1]}]}") + member("e", ""):                                              "since x has link lists",
		aggregate("link-lists: {link-list: [config: {first: 1, last: 5, links: [1]}, config: {first: 5, links: [1]}]}"):                       "overlaps the list from 1 to 5",
		aggregate("active-backup: {config: {preferred-member: f}}") + member("e", ""):                                                         `"f" is not a member of x`,
		backup("config: {lag-type: LACP}"):                                                                                                    "speaks no LACP",
		backup("config: {min-links: 2}"):                                                                                                      "min-links: an active-backup aggregate uses one link",
		backup("link-lists: {link-list: [config: {first: 1, links: [1]}]}"):                                                                   "set preferred-member instead",
		backup("portal: {config: {address: '02:00:00:00:00:01', system-number: 1}}"):                                                          "cannot be a portal",
		aggregate("link-lists: {link-list: [first: 1]}"):                                                                                      "the list is empty",
		aggregate("portal: {config: {system-number: 1}}"):                                                                                     "address: this must be set",
		portal("config: {interface: i, neighbor-system-number: 1}"):                                                                           "our own system-number",
		portal("config: {interface: x, neighbor-system-number: 2}"):                                                                           "a portal cannot be an IPL",
		portal(toTwo + "}, config: {interface: j, neighbor-system-number: 2}"):                                                                "the way from x to system 2 is taken by i",
		portal(toTwo+"}") + member("i", ""):                                                                                                   "a member cannot be an IPP",
		portal(toTwo + ", sharing-method: TAG}"):                                                                                              "need each other",
		portal(toTwo + ", sharing-method: PSEUDOWIRE, encapsulation-id: 3}"):                                                                  "a label is 16 to 1048575",
		portal(toTwo + ", sharing-method: TIME}, config: {interface: j, neighbor-system-number: 3}"):                                          "for a portal of two systems",
		portal(toTwo+"}") + second(portal(toTwo+"}")):                                                                                         "the link i is taken by x",
		portal(toTwo+", sharing-method: I_TAG, encapsulation-id: 3}") + second(portal(toTwo+", sharing-method: I_TAG, encapsulation-id: 3}")): "the I-SID 3 on i is taken by the IPL of x",
		portal("{" + toTwo + ", sharing-method: TAG}, tags: {tag: [config: {first: 1, last: 9, ipl-vid: 4090}]}}"):                            "the VIDs run past 4094",
		portal("{" + toTwo + ", sharing-method: TAG}, tags: {tag: [config: {first: 1, last: 2, ipl-vid: 7, network-vid: 8}]}}"):               "the VID 8 on i is taken by the network's VLAN 1",
		portal("") + strings.Replace(second(portal("")), ":02", ":01", 1):                                                                     "the key 1 with the address 02:00:00:00:00:01 is taken by x",
	} {
		if _, err := read(t, "interfaces: {interface: [\n"+entries+"]}"); err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", entries, err, want)
		}
	}
	_, err := read(t, "interfaces: {interface: ["+plain+member("a", "")+"]}\n"+igmp("config: {enabled: true}"))
	equal(t, strings.Contains(fmt.Sprint(err), "a member cannot have addresses, IGMP, MLD or PIM"), true)
}
