package table_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A mirror is a sorted table, and a map that has had the same changes.
type mirror struct {
	table table.Table[netip.Addr, int]
	model map[netip.Addr]int
}

// someGroup draws from eight pages, so that some are empty, some have one entry and some more.
var someGroup = rapid.Map(rapid.IntRange(0, 511), func(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{232, 0, byte(n >> 8), byte(n * 37)})
})

func newMirror(t *rapid.T) *mirror {
	m := &mirror{table: table.NewSorted[int](table.GroupKeys()), model: map[netip.Addr]int{}}
	for range rapid.IntRange(0, 40).Draw(t, "changes") {
		m.change(t)
	}
	return m
}

// change sets or deletes an entry, and returns its key.
func (m *mirror) change(t *rapid.T) netip.Addr {
	if len(m.model) > 0 && rapid.IntRange(0, 2).Draw(t, "kind") == 0 {
		key := rapid.SampledFrom(m.keys()).Draw(t, "deleted")
		m.table.Delete(key)
		delete(m.model, key)
		return key
	}
	key := someGroup.Draw(t, "set")
	m.model[key]++
	m.table.Set(key, m.model[key])
	return key
}

func (m *mirror) keys() []netip.Addr {
	return slices.SortedFunc(maps.Keys(m.model), netip.Addr.Compare)
}

func TestFromGivesTheNextKeyWhateverChangesBetweenCalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newMirror(t)
		lowest := someGroup.Draw(t, "from")
		next := m.table.From(lowest)
		for {
			rest := slices.DeleteFunc(m.keys(), func(key netip.Addr) bool { return key.Less(lowest) })
			key, value, more := next()
			if !more && len(rest) == 0 {
				return
			}
			if !more || len(rest) == 0 || key != rest[0] || value != m.model[key] {
				t.Fatalf("from %v: got %v, %d, %v; the table has %v", lowest, key, value, more, rest)
			}
			lowest = key.Next()
			m.change(t)
		}
	})
}

func TestAllMissesNoEntryThatStaysWhileOthersChange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newMirror(t)
		awaited := maps.Clone(m.model)
		for key, value := range m.table.All() {
			if value != m.model[key] {
				t.Fatalf("got %v with %d, want %d", key, value, m.model[key])
			}
			delete(awaited, key)
			delete(awaited, m.change(t))
		}
		if len(awaited) > 0 {
			t.Fatalf("the loop missed %v", awaited)
		}
	})
}
