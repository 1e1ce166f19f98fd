package forward

import (
	"math"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestNoPacketPassesThoseInTheDaemonWhenASecondPathEnds(t *testing.T) {
	r := newRig(t)
	testkit.Must(t, r.objects.HoldsUntil.Set(uint64(math.MaxUint64)))
	expect := func(when string, forwarded uint64) {
		t.Helper()
		if got := r.Traffic(channel).Packets; got != forwarded {
			t.Fatalf("%s, %d packets have gone on, want %d", when, got, forwarded)
		}
	}
	catchUp := func() {
		testkit.Must(t, r.sequencer.receiveAll())
		r.sequencer.serveAll()
	}
	big := datagram(channel, 5004, make([]byte, 1000))
	whole, err := inet.ParseTransit(big, 0)
	testkit.Must(t, err)
	clear(big[6:8]) // Don't Fragment
	fragments := whole[0].Forward(576)

	// The second path ends between two fragments, which an ordered route hands to the daemon.
	r.install(channel, &forwarding.Entry{Incoming: "in", Second: forwarding.SecondPath{Interface: "other", Merge: true, Ordered: true}})
	r.receive(fragments[0])
	r.install(channel, &forwarding.Entry{Incoming: "in"})
	r.receive(fragments[1])
	r.receive(datagram(channel, 5004, []byte("later")))
	expect("before the daemon has run", 0)
	catchUp()
	expect("after that", 2)
	r.receive(datagram(channel, 5004, []byte("last")))
	expect("with nothing waiting", 3)

	for range 3 {
		testkit.Must(t, r.sweep())
	}
	if route := r.routes.Get(r.key(channel)); route.has(gateFlags) || len(r.gates.byNumber) > 0 || r.gates.users > 0 {
		t.Errorf("the route %+v still has its gate", route)
	}
}
