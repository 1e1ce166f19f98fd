package outbox

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A (*,G) Join undoes the Prunes that came before it, so a group is packed as one.
func TestBatchesLoseNoRequestAndCutNoGroup(t *testing.T) {
	var requests []Request
	for group := netip.MustParseAddr("239.0.0.0"); len(requests) < 5*timer.Burst; group = group.Next() {
		requests = append(requests, Request{Group: group}, Request{Group: group, Kind: Prune}, Request{Group: group, Wildcard: true})
	}
	all := slices.Collect(batches(requests))
	if len(all) < 2 || !slices.Equal(slices.Concat(all...), requests) {
		t.Fatalf("%d batches hold %d of %d requests", len(all), len(slices.Concat(all...)), len(requests))
	}
	for _, some := range all {
		if last := some[len(some)-1]; !last.Wildcard {
			t.Errorf("a batch ends within %v", last.Group)
		}
	}
}

type link struct{ sent []string }

func (l *link) MTU() int                                               { return 1500 }
func (l *link) JoinHoldTime() time.Duration                            { return time.Minute }
func (l *link) Attributes(netip.Addr, Request, int) [][]wire.Attribute { return nil }
func (l *link) SendJoinPrune(m wire.JoinPrune)                         { l.log("Join/Prune", m) }
func (l *link) SendGraft(m wire.Graft)                                 { l.log("Graft", wire.JoinPrune(m)) }
func (l *link) RPTPrunes(_, _ netip.Addr) []wire.Source {
	return []wire.Source{{Addr: host(9), RPT: true}}
}

func (l *link) log(kind string, m wire.JoinPrune) {
	hosts := func(sources []wire.Source) (list []int) {
		for _, s := range sources {
			list = append(list, int(s.Addr.As4()[3]))
		}
		return list
	}
	l.sent = append(l.sent, fmt.Sprint(kind, " ", m.HoldTime, " ", hosts(m.Groups[0].Joins), hosts(m.Groups[0].Prunes)))
}

func host(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

func TestTheLastRequestOfARouteCountsAndTheWildcardGoesLast(t *testing.T) {
	var l link
	o, group := New(&Buffers{}), netip.MustParseAddr("239.1.1.1")
	for _, q := range []Request{
		{Root: host(1), Wildcard: true},
		{Root: host(2)}, {Root: host(2), Kind: Prune},
		{Root: host(3), Kind: Prune}, {Root: host(3)},
		{Root: host(4), Kind: Graft},
	} {
		q.Group = group
		o.Add(host(100), q)
	}
	o.Flush(&l)
	o.Flush(&l)
	if want := []string{"Join/Prune 1m0s [3] []", "Join/Prune 1m0s [1] [9 2]", "Graft 0s [4] []"}; !slices.Equal(l.sent, want) {
		t.Errorf("got %q, want %q", l.sent, want)
	}
}
