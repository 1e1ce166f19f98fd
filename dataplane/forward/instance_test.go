package forward

import (
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestAPacketFindsOnlyTheRoutesAndAddressesOfItsOwnInstance(t *testing.T) {
	r := newRig(t)
	testkit.Must(t, r.SetVRFs(map[string]int{"red": 0, "blue": 0}))
	route := dataplane.Update{Entries: []engine.Change[inet.Channel, forwarding.Entry]{{Key: channel, State: &forwarding.Entry{Incoming: "in"}}}}
	names := []string{"", "red", "blue"}
	for _, vrf := range names {
		testkit.Must(t, r.VRF(vrf).Apply(route))
	}
	unrouted := inet.Channel{Source: channel.Source, Group: channel.Group.Next()}
	testkit.Must(t, r.VRF("red").SetOwnAddresses(map[netip.Addr]bool{channel.Source: true}))

	for n, vrf := range names {
		testkit.Must(t, r.tables.linkInstances.Put(1, r.instances.byName[vrf].number))
		for range n + 1 {
			r.receive(datagram(channel, 5004, nil))
			r.receive(datagram(unrouted, 5004, nil))
		}
	}
	for n, vrf := range names {
		if got := r.VRF(vrf).Traffic(channel).Packets; got != uint64(n+1) {
			t.Errorf("%q has counted %d packets, want %d", vrf, got, n+1)
		}
	}
	if got := r.Stats().MartianSource; got != 2 {
		t.Errorf("%d packets were taken for martians, and red has had 2", got)
	}
	if err := r.VRF("green").Apply(route); err == nil {
		t.Error("an instance that does not exist has taken a route")
	}
}
