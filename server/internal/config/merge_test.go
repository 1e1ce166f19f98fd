package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/server/internal/config"
)

func TestStreamsThatCannotWorkAreRefused(t *testing.T) {
	const first = "group: 232.1.1.1, source: 10.0.0.1, "
	const proxy = "protocols: {protocol: [{identifier: IGMP, name: DEFAULT, igmp: {interfaces: {interface: " +
		"[{config: {interface-id: wan, enabled: true}, proxy: {config: {upstream: true, groups: 232.9.0.0/16}}}]}}}]}"
	var tooMany []string
	for n := range 4097 {
		tooMany = append(tooMany, fmt.Sprintf("group: 232.1.%d.%d, source: 10.0.0.1, spare-source: 10.0.0.2", n/256, n%256))
	}
	for want, streams := range map[string][]string{
		"needs a spare-group or a spare-source":       {first + "mode: FAILOVER"},
		"10.0.0.2 is not a group":                     {first + "spare-group: 10.0.0.2"},
		"224.0.0.5 is not a group":                    {"group: 224.0.0.5, source: 10.0.0.1, spare-source: 10.0.0.2"},
		"0.0.0.0 is not a source":                     {"group: 232.1.1.1, source: 0.0.0.0, spare-source: 10.0.0.2"},
		"ff3e::1 is not an IPv4 address":              {first + `spare-group: "ff3e::1"`},
		"is taken by the redundant stream":            {first + "spare-group: 232.1.1.2", "group: 232.1.1.2, source: 10.0.0.1, spare-group: 232.1.1.3"},
		"spare-neighbor: this needs a spare-inter":    {first + "spare-group: 232.1.1.2, spare-neighbor: 10.0.0.9"},
		"silence: this applies only in the mode FAIL": {first + "spare-group: 232.1.1.2, silence: 50"},
		"immediate: this applies only in the modes":   {first + "spare-group: 232.1.1.2, mode: FAILOVER, immediate: true"},
		"count-length: this applies only with a":      {first + "spare-group: 232.1.1.2, mode: SEQUENCE_MERGE, count-length: 1"},
		"one leg is the proxy's":                      {first + "spare-group: 232.9.1.1"},
		"there are 4097 streams":                      tooMany,
	} {
		file, err := read(t, "network-instances: {network-instance: [{name: DEFAULT, "+proxy+", multicast: {redundant-streams: {stream: [config: {"+
			strings.Join(streams, "}, config: {")+"}]}}}]}")
		if err == nil {
			_, err = config.Convert(file.Tree)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
