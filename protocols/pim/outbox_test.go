package pim

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/timer"
)

// A (*,G) Join undoes the Prunes that came before it, so a group is packed as one.
func TestBurstsLoseNoRequestAndCutNoGroup(t *testing.T) {
	var requests []request
	for group := netip.MustParseAddr("239.0.0.0"); len(requests) < 5*timer.Burst; group = group.Next() {
		requests = append(requests, request{group: group}, request{group: group, prune: true}, request{group: group, wildcard: true})
	}
	all := slices.Collect(bursts(requests))
	if len(all) < 2 || !slices.Equal(slices.Concat(all...), requests) {
		t.Fatalf("%d bursts hold %d of %d requests", len(all), len(slices.Concat(all...)), len(requests))
	}
	for _, some := range all {
		if last := some[len(some)-1]; !last.wildcard {
			t.Errorf("a burst ends within %v", last.group)
		}
	}
}
