package config_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/server/internal/config"
)

func staticGroups(entries string) string {
	return igmp("config: {enabled: true}, static-membership-groups: {static-groups: [" + entries + "]}")
}

func rpfRoutes(entries string) string {
	return "network-instances: {network-instance: [{name: DEFAULT, multicast: {rpf-routes: {rpf-route: [" + entries + "]}}}]}"
}

func feedWith(feed, igmp string) string {
	return `network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [
 {identifier: PIM, name: DEFAULT, pim: {interfaces: {interface: [{config: {interface-id: a, enabled: true}, feed: {config: {` + feed + `}}}]}}},
 {identifier: IGMP, name: DEFAULT, igmp: {interfaces: {interface: [` + igmp + `]}}}]}}]}`
}

func channels(source string, groups ...string) (list []inet.Channel) {
	for _, group := range groups {
		list = append(list, inet.Channel{Source: netip.MustParseAddr(source), Group: netip.MustParseAddr(group)})
	}
	return list
}

func TestStaticGroupsTakeRanges(t *testing.T) {
	file, err := read(t, staticGroups("{config: {static-group: 232.0.0.255, source: 10.0.0.1, group-count: 2}}, {config: {static-group: 239.255.255.254, group-count: 2}}"))
	want := append(channels("10.0.0.1", "232.0.0.255", "232.0.1.0"), channels("0.0.0.0", "239.255.255.254", "239.255.255.255")...)
	equal(t, convert(t, file, err).Families[inet.IPv4].Membership["a"].Static, want)
}

func TestAFeedIsAStandardHost(t *testing.T) {
	file, err := read(t, feedWith("send-reports: true", ""))
	for _, family := range convert(t, file, err).Families {
		equal(t, family.Hosts["a"].Format, host.Standard)
	}

	file, err = read(t, feedWith("send-reports: true", `{config: {interface-id: a, enabled: true, version: 2}, static-membership-groups:
 {static-groups: [{config: {static-group: 239.0.0.10}}, {config: {static-group: 239.0.0.9, group-count: 2}}]}}`))
	family := convert(t, file, err).Families[inet.IPv4]
	equal(t, family.Hosts["a"].Format, host.Standard)
	equal(t, family.Hosts["a"].Version, wire.V2)
	equal(t, len(family.Membership), 0)
	equal(t, family.FeedChannels["a"], channels("0.0.0.0", "239.0.0.9", "239.0.0.10"))
}

func TestANextHopAloneMakesAnRPFRoute(t *testing.T) {
	file, err := read(t, rpfRoutes(`{prefix: "2001:db8::/32", config: {next-hop: "fd00::1"}}`))
	want := mrib.Route{Prefix: netip.MustParsePrefix("2001:db8::/32"), NextHop: engine.Hop{Gateway: netip.MustParseAddr("fd00::1")}, Preference: 1}
	equal(t, convert(t, file, err).Families[inet.IPv6].RPFRoutes, []mrib.Route{want})
}

func TestFaultsOfFeedsAndReversePaths(t *testing.T) {
	var many strings.Builder
	for n := range mrib.MaxRoutes + 1 {
		fmt.Fprintf(&many, "{prefix: 10.%d.%d.0/24, config: {interface: a}},", n>>8, n&255)
	}
	for want, text := range map[string]string{
		"reaches 240.0.0.0":                     staticGroups("{config: {static-group: 239.255.255.255, group-count: 2}}"),
		"in the SSM range needs a source":       staticGroups("{config: {static-group: 231.255.255.255, group-count: 2}}"),
		"may stand for 250000 channels":         staticGroups("{config: {static-group: 232.0.0.0, group-count: 65536, sources: [10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4]}}"),
		"10.0.0.0/8 is not a range of groups":   feedWith("send-reports: true, groups: 10.0.0.0/8", ""),
		"needs a next-hop, an interface or":     rpfRoutes("{prefix: 10.0.0.0/8, config: {preference: 3}}"),
		"this is a range of groups":             rpfRoutes("{prefix: 232.0.0.0/8, config: {interface: a}}"),
		"not the address of a router":           rpfRoutes("{prefix: 10.0.0.0/8, config: {next-hop: 224.0.0.1}}"),
		"link-local next hop needs an":          rpfRoutes(`{prefix: "fd00::/8", config: {next-hop: "fe80::1"}}`),
		"of the other family needs an":          rpfRoutes(`{prefix: 10.0.0.0/8, config: {next-hop: "fd00::1"}}`),
		"there may be 16384 rpf-routes in each": rpfRoutes(many.String()),
	} {
		file, err := read(t, text)
		if err == nil {
			_, err = config.Convert(file.Tree)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
