package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/protocols/inet"
)

// instance has PIM on one interface, and some translations.
func instance(name, link string, rules ...string) string {
	kind := map[bool]string{true: "DEFAULT_INSTANCE", false: "L3VRF"}[name == "DEFAULT"]
	var list []string
	for n, rule := range rules {
		list = append(list, fmt.Sprintf("config: {name: t%d, %s}", n+1, rule))
	}
	return fmt.Sprintf(`{config: {name: "%s", type: %s}, multicast: {translations: {translation: [%s]}},
  protocols: {protocol: [{identifier: PIM, name: DEFAULT, pim: {interfaces: {interface: [config: {interface-id: %s, enabled: true}]}}}]}}`,
		name, kind, strings.Join(list, ", "), link)
}

func instances(all ...string) string {
	return "network-instances: {network-instance: [" + strings.Join(all, ", ") + "]}"
}

func alone(rules ...string) string { return instances(instance("DEFAULT", "a", rules...)) }

func step(from, to int) string {
	return fmt.Sprintf("outer-groups: 239.%d.0.0/16, inner-groups: 239.%d.0.0/16", from, to)
}

func TestErrorsInTranslationsAndInstances(t *testing.T) {
	var crowd []string
	for n := range 257 {
		crowd = append(crowd, fmt.Sprintf("outer-groups: 239.1.1.1, inner-groups: 239.2.%d.%d", n/256, n%256))
	}
	const idle = "{config: {name: idle, type: L3VRF}}"
	for _, c := range [][2]string{
		{"needs outer-groups", alone("ttl: 9")},
		{`"x" is neither an address nor a prefix`, alone("outer-groups: x")},
		{"10.0.0.0/8 is not a range of groups", alone("outer-groups: 10.0.0.0/8")},
		{"224.0.0.0/16 is not a range of groups that can all be routed", alone("outer-groups: 239.1.0.0/16, inner-groups: 224.0.0.0/16")},
		{"within one address family", alone(`outer-groups: 239.1.1.1, inner-groups: "ff0e::1"`)},
		{"must be as large as the outer-groups", alone("outer-groups: 239.1.1.0/24, inner-groups: 239.2.1.1")},
		{"must be one address, or as large", alone("outer-groups: 239.1.1.1, inner-sources: 10.0.0.0/8")},
		{"239.0.0.1/32 is not a range of sources", alone("outer-groups: 239.1.1.1, inner-sources: 239.0.0.1")},
		{"only with an inner-port", alone(step(1, 2) + ", outer-port: 5")},
		{"changes nothing", alone("outer-groups: 239.1.1.1, interface: a")},
		{"needs the interface by which they come in", alone("outer-groups: 239.1.1.1, ttl: 9")},
		{"b has no IPv4 protocol in the instance DEFAULT", alone(step(1, 2) + ", interface: b")},
		{"needs a single address as its outer-sources", alone("outer-groups: 232.1.1.1, inner-groups: 232.1.1.2, inner-sources: 10.0.0.1")},
		{`"t1" makes some of the same channels`, alone(step(1, 3), step(2, 3))},
		{"65536 groups in all", alone(step(1, 2)+", static: true", "outer-groups: 239.3.0.1, inner-groups: 239.4.0.1, static: true")},
		{"at most 256 translations", alone(crowd...)},
		{`loop: "t1" feeds "t1"`, alone("outer-groups: 239.1.1.1, inner-sources: 10.0.0.1")},
		{`loop: "t1" feeds "t2" feeds "t1"`, alone(step(1, 2), step(2, 1))},
		{"through 4 translations", alone(step(1, 2), step(2, 3), step(3, 4), step(4, 5))},
		{`loop: "t1" feeds "t1" in red feeds "t1"`, instances(
			instance("DEFAULT", "a", "outer-groups: 239.1.1.1, from-instance: red"), instance("red", "b", "outer-groups: 239.1.0.0/16, from-instance: DEFAULT"))},
		{`there is no network instance "blue"`, alone(step(1, 2) + ", from-instance: blue")},
		{"neither PIM nor a proxy can join 239.1.0.0/16 in the instance idle", instances(instance("DEFAULT", "a", step(1, 2)+", from-instance: idle"), idle)},
		{"the interface a is taken by the network instance DEFAULT", instances(instance("DEFAULT", "a"), instance("red", "a"))},
		{"not the name of a Linux interface", instances(instance("a-very-long-vrf-name", "a"))},
		{"DEFAULT is the instance of the interfaces that are in no VRF", instances("{config: {name: DEFAULT, type: L3VRF}}")},
		{"merge-window: this applies only in the instance DEFAULT", instances(
			"{config: {name: red, type: L3VRF}, protocols: {protocol: [{identifier: PIM, name: DEFAULT, pim: {global: {make-before-break: {config: {merge-window: 9}}}}}]}}")},
	} {
		if _, err := read(t, c[1]); err == nil || !strings.Contains(err.Error(), c[0]) {
			t.Errorf("got %v, want %q", err, c[0])
		}
	}
}

func TestTranslationsThatDoNotLoopAreAccepted(t *testing.T) {
	file, err := read(t, instances(
		instance("DEFAULT", "a", step(1, 2), step(2, 3), step(9, 8)+", interface: a", step(8, 9)+", interface: a"),
		instance("red", "b", step(3, 1)+", from-instance: DEFAULT")))
	got := convert(t, file, err)
	equal(t, got.Families[inet.IPv4].Lends, true)
	equal(t, got.VRFs["red"].Families[inet.IPv4].Lends, false)
	equal(t, got.VRFs["red"].Families[inet.IPv4].PIM.MergeWindow, got.Families[inet.IPv4].PIM.MergeWindow)
}
