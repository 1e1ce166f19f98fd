package e2e

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Each instance has a VRF device, and PIM, IGMP and MLD on one interface.
func BenchmarkIdleInstances(b *testing.B) {
	if inHost(b) {
		return
	}
	const instances = 100
	n := startPlain(b, single)
	pid := n.Daemons["r1"].Process.Pid
	var lines []string
	var edit client.Edit
	for number := 1; number <= instances; number++ {
		lines = append(lines,
			fmt.Sprintf("link add vrf%d up type vrf table %d", number, 1000+number),
			fmt.Sprintf("link add lan%d master vrf%[1]d up type dummy", number),
			fmt.Sprintf("address add 10.99.0.1/24 dev lan%d", number),
			fmt.Sprintf("address add fe80::1/64 dev lan%d nodad", number))
		enabled := fmt.Sprintf(`{"interfaces": {"interface": [{"config": {"interface-id": "lan%d", "enabled": true}}]}}`, number)
		edit.Update = append(edit.Update, client.Assignment{Path: instancePath(fmt.Sprint("vrf", number)), Value: fmt.Sprintf(
			`{"config": {"type": "L3VRF"}, "protocols": {"protocol": [{"identifier": "PIM", "name": "DEFAULT", "pim": %s},
			{"identifier": "IGMP", "name": "DEFAULT", "igmp": %[1]s, "mld": %[1]s}]}}`, enabled)})
	}
	n.batch("r1", lines...)
	time.Sleep(10 * time.Second)
	before := memory("VmRSS", pid)
	n.must(n.Daemons["r1"].Client.Set(b.Context(), edit))
	n.awaitValueIn("r1", fmt.Sprint("vrf", instances), on("PIM", fmt.Sprint("lan", instances), "state/dr-address"), "10.99.0.1")
	n.awaitDataplaneFaults("r1", "")
	time.Sleep(30 * time.Second)
	sample("100 idle network instances", "MB", "more resident memory", "at the peak", (memory("VmHWM", pid)-before)/1e6)
	sample("100 idle network instances", "MB", "more resident memory", "after 30 s", (memory("VmRSS", pid)-before)/1e6)
}

func BenchmarkTranslationRate(b *testing.B) {
	const channels = 1000
	payload := func(uint64) []byte { return make([]byte, 1316) }
	outer, inner := netip.PrefixFrom(ssm(inet.IPv4), 16).Masked(), netip.MustParsePrefix("232.9.0.0/16")
	for _, way := range []string{"routed", "by interface"} {
		b.Run(way, func(b *testing.B) {
			translated, plain := newLineUp(b, channels), newLineUp(b, channels)
			leaves := []any{"outer-groups", outer, "inner-groups", inner, "inner-port", 6000, "ttl", 9, "dscp", 34}
			if way != "routed" {
				leaves = append(leaves, "interface", "src")
			}
			translated.translate("r2", "all", leaves...)
			translated.set("r2", on("IGMP", "tv", "config/fast-leave"), "true")
			tv, first := translated.addr("tv", "r2-tv", inet.IPv4), ssm(inet.IPv4).As4()
			first[1] = 9
			translated.feed(reports(tv, translated.source, wire.Block, translated.groups))
			translated.feed(reports(tv, translated.source, wire.Allow, consecutive(netip.AddrFrom4(first), channels)))
			translated.awaitRoute("r2", inet.Channel{Source: translated.source, Group: translated.groups[channels-1]},
				map[bool]string{true: "src>/translation CONNECTED", false: "none"}[way == "routed"])
			for range 101 {
				with, without := translated.rate(payload), plain.rate(payload)
				sample("Forwarding 1,000 channels", "packets/s", way, "translated", with)
				sample("Forwarding 1,000 channels", "packets/s", way, "as they are", without)
				sample("Forwarding 1,000 channels, turn by turn", "ratio", way, "translated", with/without)
			}
			if got := translated.number("r2", translationPath("all")+"/state/counters/packets"); got != 101*4*channels {
				b.Errorf("%d packets were translated", got)
			}
		})
	}
}
