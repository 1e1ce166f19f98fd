package e2e

import (
	"strconv"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The channels take several turns, and the upstream router keeps any whose Prune is lost.
func TestWorkOfManyTurnsEndsBeforeTheAnswerAndThePortGoesLast(t *testing.T) {
	t.Parallel()
	const channels = 8 * timer.Burst
	n := start(t, chain, "--metrics", metricsAddress)
	all := reports(stranger(inet.IPv4), n.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1))
	n.feed(all)
	n.awaitValue("r1", routeCount, strconv.Itoa(channels))

	n.set("r2", on("PIM", "r1", "config/enabled"), "false", on("IGMP", "r1", "config/enabled"), "false", on("MLD", "r1", "config/enabled"), "false")
	if link := n.ip("r2", "link show dev r1"); strings.Contains(link, "ALLMULTI") {
		t.Error("the port has stayed:", link)
	}
	n.awaitValue("r1", routeCount, "0")
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "0")

	n.set("r2", on("IGMP", "tv", "config/enabled"), "false")
	if left := n.get("r2", routeCount); left != "0" {
		t.Errorf("%s routes are left when the Set is answered", left)
	}
	n.wantMatches("the metrics", n.scrape("r2"), `# TYPE coppice_dataplane_longest_turn_seconds gauge\ncoppice_dataplane_longest_turn_seconds \d\.\d*[1-9]`,
		`\ncoppice_dataplane_turns_total [1-9]`, `\ncoppice_dataplane_slow_turns_total \d`)
}
