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

func TestOnlySendersOnTheSubnetAreHeededAndWithinBounds(t *testing.T) {
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	own := r.host(100)
	r.SetInterface(r.now, engine.Link{Name: "lan", MTU: 1500, Addr: own, Prefixes: []netip.Prefix{netip.PrefixFrom(own, 24)}}, membership.DefaultConfig())
	outsider := netip.MustParseAddr("1.2.3.4")
	query := wire.Query{Version: wire.V3, Group: inet.IPv4.Zero(), Robustness: 7, Interval: 9 * time.Hour}
	report := wire.OldReport{Version: wire.V2, Group: r.group}
	r.receive(wire.Encode(outsider, query))
	r.receive(wire.Encode(outsider, report))
	if r.link.Querier != own || r.link.Groups > 0 || r.link.Drops[inet.DropOffSubnet] != 2 {
		t.Fatalf("after an outsider's packets it has %+v", r.link)
	}
	r.receive(wire.Encode(inet.IPv4.Zero(), report))
	r.receive(wire.Encode(r.host(1), query))
	r.run(14 * time.Minute)
	if r.link.Querier != r.host(1) {
		t.Fatalf("the querier is %v", r.link.Querier)
	}
	r.run(2 * time.Minute)
	if r.link.Querier != own || r.link.Reports[wire.V2] != 1 {
		t.Errorf("after 16 minutes of silence it has %+v", r.link)
	}
}
