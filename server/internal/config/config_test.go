package config_test

import (
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
	"github.com/coppice-net/coppice/protocols/qos"
	"github.com/coppice-net/coppice/server/internal/accounting"
	"github.com/coppice-net/coppice/server/internal/config"
)

const everything = "../../../testdata/config/everything.yaml"

func read(t *testing.T, text string) (*config.File, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	testkit.Must(t, os.WriteFile("f", []byte(text), 0o600))
	return config.ReadFile("f")
}

func convert(t *testing.T, file *config.File, err error) config.Settings {
	t.Helper()
	testkit.Must(t, err)
	settings, err := config.Convert(file.Tree)
	testkit.Must(t, err)
	return settings
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// protocol wraps a protocol's container, which starts on line 2.
func protocol(identifier, body string) string {
	return "network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [{identifier: " + identifier + ", name: DEFAULT,\n " + body + "}]}}]}\n"
}

func igmp(body string) string {
	return protocol("IGMP", "igmp: {interfaces: {interface: [{interface-id: a, "+body+"}]}}")
}

func TestTheModelsDefaultsAreTheEngines(t *testing.T) {
	file, err := read(t, protocol("PIM", `pim: {interfaces: {interface: [config: {interface-id: a, enabled: true}, interface-id: off]}}},
 {identifier: IGMP, name: DEFAULT, igmp: &on {interfaces: {interface: [config: {interface-id: a, enabled: true}]}}, mld: *on`))
	for f, got := range convert(t, file, err).Families {
		equal(t, got.PIM, pim.DefaultConfig(inet.Family(f)))
		equal(t, got.PIMInterfaces, map[string]pim.InterfaceConfig{"a": pim.DefaultInterfaceConfig()})
		equal(t, got.Membership, map[string]membership.Config{"a": membership.DefaultConfig()})
		equal(t, got.SSM.Ranges, inet.SSMRanges(inet.Family(f)))
	}
}

func TestEveryLeafReachesTheRouter(t *testing.T) {
	file, err := config.ReadFile(everything)
	got := convert(t, file, err)
	addr, prefix := netip.MustParseAddr, netip.MustParsePrefix
	equal(t, got.Links["lan"], rtnl.LinkConfig{Enabled: true, MTU: 1500, Alias: "viewers", Addrs: []netip.Prefix{prefix("192.0.2.1/24"), prefix("2001:db8::1/64")}})
	v4, v6 := got.Families[inet.IPv4], got.Families[inet.IPv6]
	ranges := inet.Ranges{{Prefix: prefix("232.0.0.0/24"), Except: true}, {Prefix: prefix("232.0.0.0/8")}}
	equal(t, v4.SSM, membership.SSM{Ranges: ranges, Mappings: []membership.Mapping{{Groups: ranges, Source: addr("10.0.1.4")}}})
	equal(t, v6.SSM.Ranges, inet.Ranges{{Prefix: prefix("ff3e::/32")}})
	prefixes := func(texts ...string) (list []netip.Prefix) {
		for _, text := range texts {
			list = append(list, prefix(text))
		}
		return list
	}
	global := pim.Config{
		RouterID: addr("192.0.2.1"), MaxRoutes: 9000, MaxGroups: 900, SSM: ranges,
		StaticRPs: []pim.StaticRP{
			{Addr: addr("10.0.1.99"), Groups: prefixes("237.0.0.0/8"), Bidir: true},
			{Addr: addr("10.0.3.3"), Groups: prefixes("239.0.0.0/8"), Anycast: []netip.Addr{addr("10.0.2.3")}},
		},
		Dense: inet.Ranges{{Prefix: prefix("236.0.0.0/8")}}, StateRefresh: 30 * time.Second,
		CandidateBSR:    pim.CandidateBSR{Addr: addr("10.0.1.1"), Priority: 3, HashMaskLen: 28, Interval: time.Second},
		CandidateRP:     pim.CandidateRP{Addr: addr("10.0.2.1"), Priority: 4, Groups: prefixes("238.0.0.0/8"), Interval: 20 * time.Second, Bidir: true},
		RegisterSources: prefixes("10.0.0.0/8"), RegisterRouters: prefixes("10.0.0.0/16"),
		SPT:           []pim.SPTPolicy{{Groups: prefix("239.0.0.0/8"), Threshold: 64_000}},
		LiveLive:      []pim.LivePolicy{{Groups: prefix("239.1.1.3/32"), Spare: engine.Hop{Interface: "studio", Gateway: addr("10.0.1.2")}}},
		MergeCapacity: 500_000, OrderedGroups: prefixes("239.1.1.0/24"),
		Redundant: []forwarding.RedundantStream{
			{
				First: inet.Channel{Source: addr("10.0.1.4"), Group: addr("232.7.0.1")}, Spare: inet.Channel{Source: addr("10.0.1.41"), Group: addr("232.7.1.1")},
				SpareInterface: "studio", SpareNeighbor: addr("10.0.1.2"), Port: 5004, SparePort: 5004,
				Mode: forwarding.SequenceMerge, MaxSkew: 450 * time.Millisecond, Immediate: true, Silence: 200 * time.Millisecond,
				Sequence: forwarding.Field{Offset: 10, Length: 7, LittleEndian: true}, Count: forwarding.Field{Offset: 18, Length: 1, LittleEndian: true},
			},
			{
				First: inet.Channel{Source: addr("10.0.1.4"), Group: addr("232.7.0.2")}, Spare: inet.Channel{Source: addr("10.0.1.4"), Group: addr("232.7.1.2")},
				MaxSkew: 500 * time.Millisecond, Silence: 200 * time.Millisecond, Sequence: forwarding.Field{Length: 4},
			},
		},
		MergeWindow: 300 * time.Millisecond, SwitchTimeout: 6 * time.Second, DROption: 36, ExtensionOption: 65101, SkipUnreachableRPs: true,
		LHR: pim.LHRConfig{
			Enabled: true, Attribute: 61, Addr: addr("10.0.2.1"), ChangesOnly: true, Important: true, ImportantOnly: true,
			ImportantGroups: prefixes("232.0.0.0/8"), ImportantLHRs: prefixes("fd00::/16"), Max: 700, MaxPerNeighbor: 600, Checkpoint: 5 * time.Second,
		},
		QoS: pim.QoSConfig{
			Enabled: true, Attribute: 62, FailureType: 9, MaxPriority: 40, Station: addr("10.0.1.4"), Notify: pim.NotifyStation, Allowed: prefixes("10.0.0.0/8"),
			ReleaseOnFailure: true,
			Links:            map[string]pim.LinkQoS{"lan": {Reservable: 5000, Latency: 30 * time.Microsecond, MaxDepth: 500}},
			Policies: []pim.QoSPolicy{{
				Groups:  prefix("232.9.9.0/24"),
				Request: qos.Request{Min: 100, Max: 200, Size: 9000, Latency: 800 * time.Microsecond, Priority: 34, Depth: 64, Notify: true, Continue: true},
			}},
		},
	}
	equal(t, got.Accounting, accounting.Config{FileSize: 64 << 10, Files: 3})
	equal(t, got.Queues, map[string]forward.Capacity{"lan": {Bandwidth: 1_000_000, Reservable: 5000}})
	equal(t, v4.PIM, global)
	global.SSM, global.Dense = v6.SSM.Ranges, inet.Ranges{{Prefix: prefix("ff04::/16")}}
	global.StaticRPs = []pim.StaticRP{
		{Addr: addr("fd00:1::99"), Groups: prefixes("ff05::/16"), Bidir: true},
		{Addr: addr("fd00:3::3"), Groups: prefixes("ff0e::/16"), Anycast: []netip.Addr{addr("fd00:2::3")}},
	}
	global.CandidateBSR.Addr, global.CandidateBSR.HashMaskLen = addr("fd00:1::1"), 120
	global.CandidateRP.Addr, global.CandidateRP.Groups = addr("fd00:2::1"), prefixes("ff08::/16")
	global.LHR.Addr, global.QoS.Station = addr("fd00:2::1"), addr("fd00:1::4")
	global.Redundant = []forwarding.RedundantStream{{
		First: inet.Channel{Source: addr("fd00:1::4"), Group: addr("ff3e::7:1")}, Spare: inet.Channel{Source: addr("fd00:1::4"), Group: addr("ff3e::7:2")},
		Mode: forwarding.Failover, Silence: 100 * time.Millisecond, RevertAfter: 30 * time.Second, MaxSkew: 500 * time.Millisecond, Sequence: forwarding.Field{Length: 4},
	}}
	equal(t, v6.PIM, global)
	equal(t, got.Reordering, forward.Reordering{Buffer: 8 << 20, ReleaseRate: 150})
	timers := map[string]bfd.Timers{"lan": {DesiredMinTx: 200 * time.Millisecond, RequiredMinRx: 250 * time.Millisecond, DetectMult: 5}}
	equal(t, v4.BFD, timers)
	equal(t, v6.BFD, timers)
	uplink := control.Track{Name: "uplink", Interface: "studio"}
	equal(t, v4.Tracking["lan"], []control.Track{{Name: "sources", Route: prefix("10.0.1.0/24")}, uplink})
	equal(t, v6.Tracking["lan"], []control.Track{uplink, {Name: "vrrp", Address: addr("fd00:2::fe"), Decrement: 1}})
	equal(t, v4.PIMInterfaces["lan"], pim.InterfaceConfig{
		Standby: true, Silence: 30 * time.Millisecond,
		DRPriority: 9, HelloInterval: 20 * time.Second, HoldTime: 80 * time.Second, JoinPruneInterval: 50 * time.Second,
		Propagation: 400 * time.Millisecond, Override: 2 * time.Second, AdvertiseIPv6: true, MaxGroups: 800,
		BSRBorder: true, StickyDR: true, WaitTime: 50 * time.Second, Election: 2, Neighbors: prefixes("10.0.2.0/24", "fe80::/10"),
		OffSubnet: prefixes("198.51.100.0/24"), ConnectedSources: prefixes("203.0.113.0/24"),
		JoinGroups: prefixes("232.0.0.0/8", "ff00::/8"), JoinSources: prefixes("10.0.0.0/8", "fd00::/8"),
	})
	equal(t, v6.PIMInterfaces["lan"].DRPriority, 8)

	want := membership.Config{
		Version: 3, Robustness: 3, QueryInterval: 100 * time.Second, ResponseInterval: 900 * time.Millisecond,
		LastMemberInterval: 300 * time.Millisecond, LastMemberCount: 4, StartupInterval: 5 * time.Second, StartupCount: 6,
		OtherQuerierInterval: 400 * time.Second, Overlap: membership.IncludeRecord, ExplicitTracking: true, AcceptHints: true, AcceptQoS: true, MaxGroups: 70, MaxSources: 80,
		Groups: inet.AllowList{prefix("232.0.0.0/8"), prefix("239.0.0.0/8")}, Sources: inet.AllowList{prefix("10.0.0.0/8")},
		Static: []inet.Channel{{Source: addr("10.0.1.9"), Group: addr("232.9.9.9")}, {Source: addr("10.0.1.8"), Group: addr("232.9.9.9")}},
	}
	equal(t, v4.Membership["lan"], want)
	want.Overlap, want.FastLeave = membership.ExcludeRecord, true
	want.Groups, want.Sources = inet.AllowList{prefix("ff3e::/16"), prefix("ff0e::/16")}, inet.AllowList{prefix("fd00::/16")}
	want.Static = []inet.Channel{{Source: addr("fd00:1::9"), Group: addr("ff3e::9")}, {Source: addr("fd00:1::8"), Group: addr("ff3e::9")}}
	equal(t, v6.Membership["lan"], want)

	equal(t, v4.AlwaysForward, map[string]bool{"lan": true})
	equal(t, v4.Hosts, map[string]host.Config{"wan": {Format: host.Compatible, Version: 3, NeedAlert: true, OffSubnet: prefixes("10.0.99.0/24"), Robustness: 3, QueryInterval: 125 * time.Second}})
	equal(t, v6.RouterDiscovery.Interval, 10*time.Second)
	equal(t, v6.Hosts, map[string]host.Config{"wan": {Format: host.Dual, Version: 3, Robustness: 2, QueryInterval: time.Minute}})
	equal(t, v4.Upstreams, map[string]proxy.Upstream{"wan": {Groups: prefixes("239.9.0.0/16"), Sources: prefixes("10.0.0.0/8"), Priority: 7}})
	equal(t, v6.Upstreams, map[string]proxy.Upstream{"wan": {Groups: prefixes("ff0e:9::/32"), Sources: prefixes("fd00::/16"), Priority: 8}})
}

func TestDisabledProtocolKeepsNoInterface(t *testing.T) {
	file, err := read(t, protocol("PIM", `config: {enabled: false}, pim: &on {interfaces: {interface: [config: {interface-id: a, enabled: true}]}}},
 {identifier: IGMP, name: DEFAULT, config: {enabled: false}, igmp: *on`))
	if got := convert(t, file, err).Families[inet.IPv4]; got.Routing || len(got.Interfaces()) > 0 {
		t.Errorf("got %+v", got)
	}
}

func TestErrorsGiveLinePathAndCause(t *testing.T) {
	const address = "interfaces: {interface: [{name: a, subinterfaces: {subinterface: [{index: 0,\n ipv4: {addresses: {address: ["
	const entry = "acl: {acl-sets: {acl-set: [{name: a, type: ACL_IPV4, acl-entries: {acl-entry: [\n {sequence-id: 1, "
	const accept = "actions: {config: {forwarding-action: ACCEPT}}, "
	for text, want := range map[string]string{
		"system:\n  config: {host: a}":                                         `/system/config: "host" is not in Coppice's models; here there is hostname`,
		"{\"system\": {\n\"config\": {\"hostname\": \"a b\"}}}":                `/system/config/hostname: "a b" is not a valid domain-name`,
		"{\"system\": {\n\"config\": }}":                                       "bad JSON",
		"system:\n\tconfig: {}":                                                "bad YAML",
		"system: {}\nsystem: {}":                                               "system is given twice",
		"system: {}\n---\nacl: {}":                                             "a second YAML document",
		"system:\n  config: [a]":                                               "/system/config: expected an object",
		"system:\n  config: {hostname: }":                                      "expected a single value",
		"interfaces: {interface: [name: a,\n name: a]}":                        "/interfaces/interface[name=a]: this entry is given twice",
		"interfaces: {interface: [\n config: {mtu: 1500}]}":                    "/interfaces/interface: an entry lacks its key name",
		"interfaces: {interface: [\n name: a/b]}":                              "not the name of a Linux interface",
		"interfaces: {interface: [\n name: \"a\\e[0m\"]}":                      `"a\x1b[0m" holds a control character`,
		"network-instances: {network-instance: [\n name: red]}":                "the default instance is named DEFAULT; any other needs the type L3VRF",
		address + "ip: 10.0.0.1]}}}]}}]}":                                      "address[ip=10.0.0.1]/config/prefix-length: this must be set",
		address + "ip: 10.0.0.256]}}}]}}]}":                                    "is not a valid ipv4-address",
		entry + "}]}}]}}":                                                      "forwarding-action: this must be set",
		entry + accept + "ipv4: {config: {source-address: 10.0.0.0/8}}}]}}]}}": "10.0.0.0/8 is not a range of groups",
		protocol("IGMP", "pim: {global: {config: {maximum-groups: 1}}}"):       "belongs in the protocol PIM",
		protocol("PIM", "pim: {global: {ssm: {config: {ssm-ranges: x}}}}"):     "there is no acl-set of this name",
		igmp("config: {query-interval: 5, query-response-interval: 5000}"):     "must be shorter than the query-interval of 5s",
		igmp("config: {filter-prefixes: '232.0.0.0/8 ff3e::/16'}"):             `"ff3e::/16" is not an IPv4 prefix`,
		protocol("PIM", "pim: {global: {spt-policies: {spt-policy: [config: {groups: 239.0.0.0/8, threshold: 1}]}}}"):                              "goes with the switch THRESHOLD",
		protocol("PIM", "pim: {global: {bsr: {candidate-rp: {config: {address: 'fd00::1'}}}}}"):                                                    "fd00::1 is not a global IPv4 address",
		protocol("PIM", "pim: {global: {sticky-dr: {config: {hello-option: 19}}}}"):                                                                "PIM has another use",
		protocol("PIM", "pim: {global: {make-before-break: {config: {merge-window: 0}}, live-live: {policies: {policy: [groups: 239.0.0.0/8]}}}}"): "needs a merge-window",
		igmp("proxy: {config: {groups: 239.0.0.0/8}}"):                                                                                             "are for an upstream interface",
		igmp("proxy: {config: {upstream: true, groups: 10.0.0.0/8}}"):                                                                              "10.0.0.0/8 is not a range of groups",
		igmp("host: {config: {enabled: true}}, static-membership-groups: {static-groups: [static-group: 239.1.1.1]}"):                              "not on an upstream or host interface",
		igmp("config: {overlap: NEITHER}"):                                                                                                         "is not one of BOTH, EXCLUDE, INCLUDE",
		igmp("interface-ref: {config: {interface: b}}"):                                                                                            "differs from the interface-id",
		igmp("static-membership-groups: {static-groups: [static-group: 232.1.1.1]}"):                                                               "needs a source",
		igmp("static-membership-groups: {static-groups: [static-group: 224.0.0.5]}"):                                                               "not a group that can be routed",
	} {
		if _, err := read(t, text); err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", text, err, want)
		}
	}
}

func TestErrorsInTheSettingsOfJoinAttributes(t *testing.T) {
	for global, want := range map[string]string{
		"join-attributes: {config: {hello-option: 37}}":                                                               "PIM has another use",
		"qos: {config: {attribute-type: 61}}":                                                                         "lhr-discovery has this type",
		"qos: {config: {stations: [224.0.0.1]}}":                                                                      "not a global unicast address",
		"lhr-discovery: {config: {addresses: [10.0.0.1, 10.0.0.2]}}":                                                  "one address of each family",
		"lhr-discovery: {accounting: {config: {enabled: true}}}":                                                      "needs lhr-discovery to be enabled",
		"qos: {policies: {policy: [config: {groups: 10.0.0.0/8}]}}":                                                   "not a range of groups",
		"qos: {policies: {policy: [config: {groups: 232.0.0.0/8, minimum-bandwidth: 2, maximum-bandwidth: 1}]}}":      "exceeds the maximum-bandwidth",
		"qos: {interfaces: {interface: [config: {interface-id: a, link-bandwidth: 100, reservable-bandwidth: 101}]}}": "exceeds the link-bandwidth",
	} {
		_, err := read(t, protocol("PIM", "pim: {global: {"+global+"}}"))
		if err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", global, err, want)
		}
	}
}

func TestErrorsInTheSettingsOfFailover(t *testing.T) {
	track := func(config string) string { return "tracks: {track: [config: {name: t, " + config + "}]}" }
	for settings, want := range map[string]string{
		"enable-bfd: {config: {desired-minimum-tx-interval: 50}}":    "this is in microseconds, so it is 50µs; it must be from 10ms to 1m0s",
		"enable-bfd: {config: {required-minimum-receive: 61000000}}": "so it is 1m1s",
		"enable-bfd: {config: {detection-multiplier: 0}}":            "detection-multiplier",
		"standby: {config: {silence: 1}}":                            "silence",
		track("priority-decrement: 1"):                               "exactly one of interface, route and address",
		track("interface: b, route: 10.0.0.0/8"):                     "exactly one of interface, route and address",
		track("interface: a"):                                        "track an uplink",
		track("interface: b/c"):                                      "not the name of a Linux interface",
		track("route: 232.0.0.0/8"):                                  "must be a unicast prefix",
		track("address: 'ff02::12'"):                                 "must be a unicast address",
	} {
		_, err := read(t, protocol("PIM", "pim: {interfaces: {interface: [{interface-id: a, "+settings+"}]}}"))
		if err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", settings, err, want)
		}
	}
}

func FuzzConfiguration(f *testing.F) {
	text, err := os.ReadFile(everything)
	testkit.Must(f, err)
	f.Add(text)
	f.Add([]byte(`{"system": {"config": {"hostname": "a"}}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		doc, err := tree.ParseFile(text)
		if err != nil {
			return
		}
		root, err := tree.DecodeConfig(doc)
		if err != nil {
			return
		}
		_, _ = config.Convert(root)
		doc, err = tree.ParseJSON(root.JSON(tree.IETF))
		testkit.Must(t, err)
		again, err := tree.DecodeConfig(doc)
		testkit.Must(t, err)
		equal(t, again.JSON(tree.Plain), root.JSON(tree.Plain))
	})
}
