package rtnl

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A routingTable stands in for the kernel's. A path's cost is the index of its link.
type routingTable struct {
	paths   *Paths
	links   map[netip.Addr]int
	told    map[netip.Addr]int // what Paths last said of each tracked address
	lookups int
}

func source(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func newRoutingTable(sources int) *routingTable {
	r := &routingTable{links: map[netip.Addr]int{}, told: map[netip.Addr]int{}}
	r.paths = &Paths{tracked: table.NewSorted[*trackedPath](table.GroupKeys())}
	r.paths.ask = func(addr netip.Addr) *trackedPath {
		r.lookups++
		return &trackedPath{Path: engine.Path{Cost: uint32(r.links[addr])}, links: []int{r.links[addr]}}
	}
	for n := range sources {
		r.links[source(n)] = 1
		r.told[source(n)] = int(r.paths.Track(source(n)).Cost)
	}
	return r
}

func (r *routingTable) route(prefix netip.Prefix, link int) {
	for addr := range r.links {
		if prefix.Contains(addr) {
			r.links[addr] = link
		}
	}
	r.paths.InvalidatePrefixes([]netip.Prefix{prefix})
}

// refresh returns how many lookups one slice took.
func (r *routingTable) refresh() int {
	r.lookups = 0
	for _, moved := range r.paths.Refresh() {
		r.told[moved.Addr] = int(moved.Path.Cost)
	}
	return r.lookups
}

func TestPathsCatchUpInSlicesWhateverChangesMeanwhile(t *testing.T) {
	const sources = 300
	rapid.Check(t, func(t *rapid.T) {
		r := newRoutingTable(sources)
		addr := rapid.Map(rapid.IntRange(0, sources-1), source)
		link := rapid.IntRange(1, 3)
		t.Repeat(map[string]func(*rapid.T){
			"a route changes": func(t *rapid.T) {
				r.route(netip.PrefixFrom(addr.Draw(t, "addr"), rapid.IntRange(22, 32).Draw(t, "bits")), link.Draw(t, "link"))
			},
			"a link loses its routes": func(t *rapid.T) {
				down := link.Draw(t, "link")
				for addr, link := range r.links {
					if link == down {
						r.links[addr] = down%3 + 1
					}
				}
				r.paths.InvalidateLink(down)
			},
			"a rule changes": func(t *rapid.T) {
				r.links[addr.Draw(t, "addr")] = link.Draw(t, "link")
				r.paths.InvalidateAll()
			},
			"a source comes or goes": func(t *rapid.T) {
				a := addr.Draw(t, "addr")
				if _, tracked := r.told[a]; tracked {
					r.paths.Untrack(a)
					delete(r.told, a)
				} else {
					r.told[a] = int(r.paths.Track(a).Cost)
				}
			},
			"a slice": func(t *rapid.T) {
				if lookups := r.refresh(); lookups > sliceSteps/lookupSteps {
					t.Fatalf("a slice took %d lookups", lookups)
				}
			},
		})
		for r.paths.Busy() {
			r.refresh()
		}
		for addr, link := range r.told {
			if link != r.links[addr] {
				t.Fatalf("%v is said to be on link %d, and is on %d", addr, link, r.links[addr])
			}
		}
	})
}

func TestARouteChangeCostsWhatItCoversAndOvertakesALargeOne(t *testing.T) {
	const sources = 5000
	r := newRoutingTable(sources)
	r.route(netip.MustParsePrefix("192.0.2.0/24"), 2)
	if r.paths.Busy() {
		t.Error("a route to no source made work")
	}
	r.route(netip.PrefixFrom(source(300), 30), 2)
	if lookups := r.refresh(); lookups != 4 || r.paths.Busy() {
		t.Errorf("a route to four sources took %d lookups", lookups)
	}

	last := source(sources - 1)
	r.paths.InvalidateAll()
	r.route(netip.PrefixFrom(last, 32), 3)
	r.refresh()
	if r.told[last] != 3 {
		t.Error("the small change waited for the large one")
	}
}
