package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/server/internal/config"
)

func TestMistakesInABoundaryAreRefused(t *testing.T) {
	many := func(count int, format string) string {
		items := make([]string, count)
		for n := range items {
			items[n] = fmt.Sprintf(format, n/256, n%256)
		}
		return strings.Join(items, ", ")
	}
	const rule = "config: {name: r%d-%d, groups: [239.0.0.0/8]}"
	for boundary, want := range map[string]string{
		"config: {interface: wan, groups: [10.0.0.0/8]}":                          "not a range of groups",
		"config: {interface: wan, except-groups: [nonsense]}":                     "is not a prefix",
		"config: {interface: wan, sources: [239.1.1.1]}":                          "not of sources",
		"config: {interface: wan, groups: ['ff05::/16'], sources: [10.0.0.0/8]}":  "nothing in that range would be stopped",
		"config: {interface: a/b, groups: [239.0.0.0/8]}":                         "not the name of a Linux interface",
		"interface: wan, rules: {rule: [config: {name: a, direction: IN}]}":       "needs some groups or sources",
		"config: {interface: wan, groups: [" + many(257, "239.%d.%d.0/24") + "]}": "may have 256 prefixes",
		"config: {interface: wan, groups: [" + many(256, "239.%d.%d.0/24") + "]}": "",
		"interface: wan, rules: {rule: [" + many(33, rule) + "]}":                 "may have 32 rules",
		"interface: wan, rules: {rule: [" + many(32, rule) + "]}":                 "",
	} {
		_, err := config.Parse(fmt.Appendf(nil, "network-instances: {network-instance: [{name: DEFAULT, multicast: {boundaries: {boundary: [{%s}]}}}]}", boundary))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: got %v, want %q", boundary, err, want)
		}
	}
}
