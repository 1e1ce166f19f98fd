package table_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/inet"
)

// nearby draws addresses that share pages and straddle them, and odd ones that a client may name.
func nearby() *rapid.Generator[netip.Addr] {
	return rapid.Custom(func(t *rapid.T) netip.Addr {
		a, _ := netip.ParseAddr(rapid.SampledFrom([]string{"232.0.0.250", "::ffff:232.0.0.250", "ff3e::fa", "ff3e::fa%zone", "none"}).Draw(t, "first"))
		for range rapid.IntRange(0, 80).Draw(t, "after") {
			a = a.Next()
		}
		return a
	})
}

func actsLikeAMap[K comparable](t *rapid.T, keys table.Keys[K], key *rapid.Generator[K]) (ordered []K) {
	table, model := table.New[int](keys), map[K]int{}
	for n, k := range rapid.SliceOfN(key, 0, 400).Draw(t, "keys") {
		value, found := table.Lookup(k)
		if want, exists := model[k]; value != want || found != exists {
			t.Fatalf("%v has %d, %v; want %d, %v", k, value, found, want, exists)
		}
		if rapid.IntRange(0, 2).Draw(t, "kind") == 0 {
			table.Delete(k)
			delete(model, k)
		} else {
			table.Set(k, n)
			model[k] = n
		}
	}
	if all := maps.Collect(table.All()); !maps.Equal(all, model) || table.Len() != len(model) {
		t.Fatalf("got %d entries, %v; want %v", table.Len(), all, model)
	}
	for k, value := range table.Ordered() {
		if want, exists := model[k]; !exists || value != want {
			t.Fatalf("the loop got %v with %d; want %d, %v", k, value, want, exists)
		}
		ordered = append(ordered, k)
		for _, gone := range []K{k, key.Draw(t, "gone")} {
			table.Delete(gone)
			delete(model, gone)
		}
	}
	if len(model) > 0 || table.Len() > 0 {
		t.Fatalf("the loop missed %v, and left %d", model, table.Len())
	}
	return ordered
}

func TestTableActsLikeAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		groups := slices.DeleteFunc(actsLikeAMap(t, table.GroupKeys(), nearby()), func(a netip.Addr) bool { return a.Zone() != "" })
		if !slices.IsSortedFunc(groups, netip.Addr.Compare) {
			t.Fatalf("out of order: %v", groups)
		}
		actsLikeAMap(t, table.Keys[netip.Addr]{Compare: netip.Addr.Compare}, nearby())
		actsLikeAMap(t, table.ChannelKeys(), rapid.Custom(func(t *rapid.T) inet.Channel {
			return inet.Channel{Source: netip.AddrFrom4([4]byte{10, 0, 0, rapid.ByteMax(1).Draw(t, "source")}), Group: nearby().Draw(t, "group")}
		}))
	})
}
