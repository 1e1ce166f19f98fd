package forward

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// The ports are too small for the packets, so each copy is counted and none is sent.
func TestPortCountersRunOnWhilePortsComeAndGo(t *testing.T) {
	r := newRig(t)
	var names []string
	for n := range 300 {
		names = append(names, fmt.Sprint("out", n))
		p, err := r.ports.acquire(names[n])
		testkit.Must(t, err)
		testkit.Must(t, r.ports.write(p, bpfPort{Ifindex: uint32(100_000 + n), Mtu: 20}))
	}
	packet := datagram(channel, 5004, nil) // with Don't Fragment

	rapid.Check(t, func(t *rapid.T) {
		r.install(channel, nil)
		want := map[string]uint32{}
		var total uint64
		stride := rapid.SampledFrom([]int{1, 16}).Draw(t, "stride")
		for range rapid.IntRange(1, 12).Draw(t, "changes") {
			for _, n := range rapid.SliceOfN(rapid.IntRange(0, 299/stride), 0, 30).Draw(t, "toggled") {
				if _, has := want[names[n*stride]]; has {
					delete(want, names[n*stride])
				} else {
					want[names[n*stride]] = 0
				}
				r.install(channel, &forwarding.Entry{Incoming: "in", Outgoing: slices.Sorted(maps.Keys(want))})
			}
			if rapid.Bool().Draw(t, "sweep") {
				testkit.Must(r.t, r.sweep())
			}
			r.receive(packet)
			for name := range want {
				want[name]++
				total++
			}
		}
		for _, name := range names {
			if got := r.Gauges().Sent(channel, name); got.Dropped != want[name] || got.Dropped > 0 && got.LastDrop != forwarding.TooBig {
				t.Fatalf("%s has %+v, want %d too big", name, got, want[name])
			}
		}
		if got := r.Gauges().RouteCounters(channel).Drops; got != (forwarding.Drops{forwarding.TooBig: total}) {
			t.Fatalf("the route has %v, want %d too big", got, total)
		}
	})
}
