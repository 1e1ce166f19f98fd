package lhr

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

// An owner stands for a route, or for a neighbour of one.
type owner struct {
	*machinetest.Recorder

	addr      netip.Addr
	quota     Quota
	published map[netip.Addr]bool
}

func newOwner(n byte, limit int) *owner {
	pool := &Pool{Max: limit, MaxPerNeighbor: limit}
	return &owner{Recorder: &machinetest.Recorder{}, addr: router(n), quota: pool.NewQuota(), published: map[netip.Addr]bool{}}
}

func (o *owner) Neighbor() Neighbor { return Neighbor{"lan", o.addr} }
func (o *owner) Quota() *Quota      { return &o.quota }
func (o *owner) RequestList()       { o.Do("request at %v", time.Duration(o.Clock().Now())) }
func (o *owner) ListChanged()       {}
func (o *owner) Group() netip.Addr  { return netip.MustParseAddr("232.1.1.1") }
func (o *owner) Octets() uint64     { return 0 }
func (o *owner) Account(Usage)      {}
func (o *owner) UpdateSoon()        {}
func (o *owner) PublishLHR(addr netip.Addr, s *State) {
	o.published[addr] = true
	if s == nil {
		delete(o.published, addr)
	}
}

func addrsOf(lists ...*List) (addrs []netip.Addr) {
	for _, l := range lists {
		for lhr := range l.All {
			addrs = append(addrs, lhr.Addr)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// Whatever two neighbours say, the merged list is the union of theirs, and the upstream
// router's copy follows it by the changes alone.
func TestAMergedListReachesTheUpstreamRouterByItsChanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		route, policy := newOwner(1, 100), &Policy{}
		below := []*List{NewList(newOwner(2, 100)), NewList(newOwner(3, 100))}
		upstream := NewList(newOwner(1, 100))
		var merged Merged
		for range rapid.IntRange(1, 20).Draw(t, "steps") {
			list := below[rapid.IntRange(0, 1).Draw(t, "list")]
			edit := wire.LHRs{
				Op:        rapid.SampledFrom([]wire.Op{wire.Add, wire.Add, wire.Remove, wire.Span}).Draw(t, "op"),
				Addrs:     []netip.Addr{router(rapid.ByteRange(10, 13).Draw(t, "lhr"))},
				Important: rapid.Bool().Draw(t, "important"),
				First:     rapid.Bool().Draw(t, "first"),
			}
			merged.Include(list)
			if err := list.Receive([]wire.LHRs{edit}); err != nil {
				t.Fatal(err)
			}
			merged.Update(route, policy)

			var join []wire.LHRs
			for _, a := range merged.Attributes(Encoding{Family: inet.IPv4, Type: 61}) {
				lhrs, _ := a.LHRs(inet.IPv4)
				join = append(join, lhrs)
			}
			merged.ChangesSent()
			err := upstream.Receive(join)
			want := addrsOf(below...)
			published := slices.SortedFunc(maps.Keys(route.published), netip.Addr.Compare)
			if err != nil || !upstream.Complete() || !slices.Equal(addrsOf(upstream), want) || !slices.Equal(published, want) {
				t.Fatalf("%v is published and %v is upstream (%v), want %v", published, addrsOf(upstream), err, want)
			}
		}
	})
}

func TestAWrongSummaryBringsRequestsThatBackOff(t *testing.T) {
	o := newOwner(2, 1)
	l := NewList(o)
	var summary wire.Summary
	summary.Tally(wire.LHR{Addr: router(10)}, 1)
	check := wire.LHRs{Op: wire.Check, Summary: summary}
	err := l.Receive([]wire.LHRs{{Op: wire.Add, Addrs: []netip.Addr{router(11), router(12)}}, check})
	o.Run(5 * time.Second)
	if got := o.Actions(); err == nil || l.Complete() || got != "request at 0s; request at 1s; request at 3s" {
		t.Fatalf("got %v and %q", err, got)
	}
	err = l.Receive([]wire.LHRs{{Op: wire.Span, Addrs: []netip.Addr{router(10)}, First: true, Last: true}, check})
	if err != nil || !l.Complete() || o.Timer() != 0 {
		t.Errorf("got %v, the list %v and a timer in %v", err, addrsOf(l), o.Timer())
	}
}
