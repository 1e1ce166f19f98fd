package membership_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestHostThatIsNoLongerTrustedLosesItsGroups(t *testing.T) {
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	own, outsider := r.host(100), netip.MustParseAddr("1.2.3.4")
	link := engine.Link{Name: "lan", MTU: 1500, Addr: own, Prefixes: []netip.Prefix{netip.PrefixFrom(own, 24)}}
	trusting := membership.DefaultConfig()
	trusting.OffSubnet = []netip.Prefix{netip.PrefixFrom(outsider, 32)}
	r.SetInterface(r.now, link, trusting)
	r.receive(wire.Encode(outsider, wire.OldReport{Version: wire.V2, Group: r.group}))
	r.receive(wire.Encode(r.host(1), wire.OldReport{Version: wire.V2, Group: r.group.Next()}))
	if r.link.Groups != 2 {
		t.Fatalf("it has %d groups", r.link.Groups)
	}
	r.SetInterface(r.now, link, membership.DefaultConfig())
	r.flush()
	r.run(3 * time.Second)
	if r.link.Groups != 1 {
		t.Errorf("it has %d groups, and only the outsider's was to go", r.link.Groups)
	}
}
