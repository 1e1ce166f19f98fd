package config_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

func autoRP(body string) string { return protocol("PIM", "pim: {global: {auto-rp: {"+body+"}}}") }

func TestAutoRPReachesTheRouter(t *testing.T) {
	addr, prefix := netip.MustParseAddr, netip.MustParsePrefix
	for body, want := range map[string]autorp.Config{
		"candidate-rp: {config: {interval: 5}}, mapping-agent: {config: {scope: 5}}": {},
		"listener: {config: {enabled: true, filter-agents: 10.0.0.0/8}}":             {Listen: true, Agents: inet.AllowList{prefix("10.0.0.0/8")}},
		"candidate-rp: {config: {address: 10.0.0.1, negative-groups: '239.0.0.0/8 239.1.1.1/8'}}": {Candidate: autorp.Candidate{
			Origin: autorp.Origin{Addr: addr("10.0.0.1"), Interval: time.Minute, Scope: 31},
			Ranges: []wire.Range{{Groups: prefix("224.0.0.0/4")}, {Groups: prefix("239.0.0.0/8"), Negative: true}},
		}},
		"mapping-agent: {config: {address: 10.0.0.2, interval: 5, hold-time: 6, scope: 7}, accepted-candidates: {accepted-candidate: [addresses: 10.0.0.0/8]}}": {
			Agent: autorp.Agent{
				Origin:   autorp.Origin{Addr: addr("10.0.0.2"), Interval: 5 * time.Second, HoldTime: 6 * time.Second, Scope: 7},
				Accepted: []autorp.Acceptance{{Candidates: prefix("10.0.0.0/8"), Groups: []netip.Prefix{prefix("224.0.0.0/4")}}},
			},
		},
	} {
		file, err := read(t, autoRP(body))
		families := convert(t, file, err).Families
		equal(t, families[inet.IPv4].AutoRP, want)
		equal(t, families[inet.IPv6].AutoRP, autorp.Config{})
	}
}

func TestMistakesInAutoRPAreNamed(t *testing.T) {
	many := func(format string, count int) string {
		var items []string
		for n := range count {
			items = append(items, fmt.Sprintf(format, n/256, n%256))
		}
		return strings.Join(items, ", ")
	}
	candidate := func(leaves string) string { return "candidate-rp: {config: {" + leaves + "}}" }
	accepted := func(entries string) string {
		return "mapping-agent: {accepted-candidates: {accepted-candidate: [" + entries + "]}}"
	}
	for body, want := range map[string]string{
		candidate("address: 224.0.0.1"):                                     "not a global IPv4 address",
		candidate("hold-time: 60"):                                          "must exceed the interval of 60 s",
		candidate("multicast-groups: 224.0.0.0/3"):                          "224.0.0.0/3 is not a range of groups",
		candidate("multicast-groups: 'ff0e::/16'"):                          "not an IPv4 prefix",
		candidate("negative-groups: 10.0.0.0/8"):                            "10.0.0.0/8 is not a range of groups",
		candidate("negative-groups: 224.0.0.0/4"):                           "among the multicast-groups too",
		candidate("negative-groups: '" + many("239.1.%d.%d/32", 200) + "'"): "may have 200 ranges",
		accepted("addresses: 'fd00::/8'"):                                   "only in IPv4",
		accepted(many("addresses: 10.0.%d.%d/32", 257)):                     "there may be 256",
	} {
		_, err := read(t, autoRP(body))
		if err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200s\ngot  %v\nwant %s", body, err, want)
		}
	}
}
