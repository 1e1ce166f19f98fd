package state

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/table"
)

// A writerLock has a writer take its turn whenever the reader lets go.
type writerLock struct{ write func() }

func (writerLock) Lock()     {}
func (l writerLock) Unlock() { l.write() }

type numberTable = rowTable[netip.Addr, int]

func newNumberTable() *numberTable {
	at := tree.At("dataplane")
	return add(&Store{}, numberTable{
		schema:  at.Schema(),
		compare: netip.Addr.Compare,
		move:    table.MoveGroup,
		path:    func(netip.Addr) tree.Path { return at },
	})
}

// read returns the values that some rows render, and fails if one comes twice.
func read(t *testing.T, numbers *numberTable, all rows) map[netip.Addr]*int {
	t.Helper()
	got := map[netip.Addr]*int{}
	numbers.render = func(_ *tree.Node, key netip.Addr, value *int, _ bool) {
		if got[key] != nil {
			t.Fatalf("%v came twice", key)
		}
		got[key] = value
	}
	for row := range all {
		row.New(false)
	}
	return got
}

func TestSnapshotIsOfOneMomentThoughTheWriterGoesOn(t *testing.T) {
	const size = 8 * copyStep
	random := rand.New(rand.NewPCG(1, 1))
	someKey := func() netip.Addr { // sparse enough for both pages and single entries
		n := random.IntN(64 * size)
		return netip.AddrFrom4([4]byte{232, byte(n >> 16), byte(n >> 8), byte(n)})
	}
	numbers := newNumberTable()
	var keys []netip.Addr
	for range size {
		key := someKey()
		keys = append(keys, key)
		numbers.set(key, new(int))
	}
	want := maps.Collect(numbers.values.All())

	writes := 0
	write := func() {
		writes++
		for range copyStep {
			key := keys[random.IntN(size)]
			choices := []*int{nil, nil, new(int), want[key]}
			numbers.set(key, choices[random.IntN(len(choices))])
			numbers.set(someKey(), new(int))
		}
	}
	finish := numbers.snapshot(tree.All(), writerLock{write})
	write()
	if got := read(t, numbers, finish()); !maps.Equal(got, want) {
		t.Errorf("the snapshot's %d rows are not the %d that there were", len(got), len(want))
	}
	if writes < size/copyStep/2 {
		t.Errorf("the writer had only %d turns", writes)
	}
	if len(numbers.pending) > 0 {
		t.Error("the snapshot has left its watch")
	}
}

func TestChangesAreThoseOfTheMomentWhenTheyWereTaken(t *testing.T) {
	numbers := newNumberTable()
	w := &Watch{}
	numbers.watch(w)
	key := netip.MustParseAddr("232.1.1.1")
	values := []*int{new(1), new(2), new(3)}
	numbers.set(key, values[0])
	numbers.set(key, values[1])
	taken := numbers.changes(w)
	numbers.set(key, values[2])
	if got := read(t, numbers, taken); got[key] != values[1] {
		t.Errorf("the first changes have %v, want the second value", got)
	}
	if got := read(t, numbers, numbers.changes(w)); got[key] != values[2] {
		t.Errorf("the next changes have %v, want the third value", got)
	}
}
