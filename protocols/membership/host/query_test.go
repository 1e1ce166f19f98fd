package host_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// What each field of a query does to a host.

// The S flag is for routers (§4.1.5). The addresses are ours, the router's, a group and a source.
func TestEveryKindOfQueryIsAnsweredWithinItsTime(t *testing.T) {
	for _, texts := range [][4]string{{"10.0.0.9", "10.0.0.1", "239.1.1.1", "192.0.2.1"}, {"fe80::9", "fe80::1", "ff0e::1", "2001:db8::1"}} {
		var addrs [4]netip.Addr
		for n, text := range texts {
			addrs[n] = netip.MustParseAddr(text)
		}
		family, group, source := inet.FamilyOf(addrs[0]), addrs[2], addrs[3:]
		f := &fixture{Engine: host.New(family, rand.New(rand.NewPCG(1, 2))), t: t}
		f.SetInterface(0, engine.Link{Name: link.Name, MTU: link.MTU, Addr: addrs[0]}, host.DefaultConfig())
		f.Listen(0, 1, link.Name, group, engine.Records{Include: source})
		f.settled()
		for _, q := range []wire.Query{{Group: family.Zero()}, {Group: group}, {Group: group, Sources: source}} {
			q.Version = wire.V3
			for _, q.Suppress = range []bool{false, true} {
				for _, q.MaxResponse = range []time.Duration{100 * time.Millisecond, 1000 * time.Second} {
					f.hear(addrs[1], q)
					// The delay is random, and with this seed none is in the first thousandth.
					early, inTime := f.run(q.MaxResponse/1000), f.run(q.MaxResponse*9/10)
					if len(early) != 0 || len(inTime) != 1 {
						t.Errorf("%+v: %d answers at once, and %d in time", q, len(early), len(inTime))
					}
				}
			}
		}
	}
}

func TestASoonerQueryBringsTheAnswerForward(t *testing.T) {
	for _, about := range []netip.Addr{netip.IPv4Unspecified(), group} {
		f := start(t, host.Dual).listen(1, "1").settled()
		slow := wire.Query{Version: wire.V3, Group: about, MaxResponse: 3000 * time.Second}
		f.hear(router, slow).query(wire.V3, about, "").sends(time.Second, "IS_IN{1}").sends(time.Hour)
		f.query(wire.V3, about, "").hear(router, slow).sends(time.Second, "IS_IN{1}").sends(time.Hour)
	}
}

// The querier is overdue after QRV × QQI and half the response time. Ours are 2 and 125 s.
func TestTheQueriersVariablesSayWhenItIsOverdue(t *testing.T) {
	for want, q := range map[time.Duration]wire.Query{
		35 * time.Second:  {Robustness: 3, Interval: 10 * time.Second},
		25 * time.Second:  {Interval: 10 * time.Second},
		380 * time.Second: {Robustness: 3},
		255 * time.Second: {},
	} {
		q.Version, q.Group, q.MaxResponse = wire.V3, netip.IPv4Unspecified(), 10*time.Second
		f := start(t, host.Dual).hear(router, q).sends(want - 1)
		if f.state.Silent || f.state.Querier != router {
			t.Errorf("%+v: before %v the state is %+v", q, want, f.state)
		}
		f.sends(1)
		if !f.state.Silent {
			t.Errorf("%+v: the querier is not overdue after %v", q, want)
		}
	}
}

func TestQuerierOutsideTheSubnetCountsOnlyWhileTheLinkHasNoOther(t *testing.T) {
	f, numbered := start(t, host.Standard), link
	numbered.Prefixes = []netip.Prefix{netip.PrefixFrom(us, 24)}
	f.SetInterface(0, numbered, host.DefaultConfig())
	outsider := netip.MustParseAddr("1.2.3.4")
	for _, step := range []struct {
		from    netip.Addr
		version wire.Version
		querier netip.Addr
	}{{outsider, wire.V3, outsider}, {router, wire.V3, router}, {outsider, wire.V1, router}} {
		f.hear(step.from, wire.Query{Version: step.version, Group: inet.IPv4.Zero(), MaxResponse: time.Second}).flush()
		if f.state.Querier != step.querier || f.state.Version != wire.V3 {
			t.Fatalf("after a query from %v it has %+v", step.from, f.state)
		}
	}
}
