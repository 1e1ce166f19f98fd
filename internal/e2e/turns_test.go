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
	all := reports(n.stranger("tv", inet.IPv4), n.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1))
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

func TestQueuesOfManyReservationsAreThereWhenTheSetIsAnswered(t *testing.T) {
	t.Parallel()
	const channels, otherClasses = 300, 2
	n := start(t, single)
	n.inject("tv", "r1", reports(n.stranger("tv", inet.IPv4), n.addr("src", "src-r1", inet.IPv4), wire.IsInclude, someGroups(inet.IPv4, 0, channels, 1))...)
	n.awaitValue("r1", routeCount, strconv.Itoa(channels))
	wantClasses := func(want int) {
		t.Helper()
		out, err := n.command("r1", "tc", "class", "show", "dev", "tv")
		n.must(err)
		if got := strings.Count(out, "class htb"); got != want {
			t.Errorf("there are %d classes, want %d", got, want)
		}
	}
	n.set("r1", qosPath+"config/enabled", "true", policy(inet.IPv4, "minimum-bandwidth"), "10", offer("tv", "link-bandwidth"), "100000", offer("tv", "reservable-bandwidth"), "50000")
	wantClasses(channels + otherClasses)
	n.set("r1", on("IGMP", "tv", "config/filter-prefixes"), "239.0.0.0/8")
	wantClasses(otherClasses)
}
