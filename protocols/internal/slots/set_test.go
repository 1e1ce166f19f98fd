package slots

import (
	"math/rand/v2"
	"slices"
	"testing"
)

type entry struct{ slot Slot }

func (e *entry) Slot() *Slot { return &e.slot }

func TestSetKeepsItsMembersAsItGrowsAndShrinksByChunks(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var set Set[*entry]
	var members []*entry
	for _, size := range []int{3, chunkSize, chunkSize + 1, 10, 5 * chunkSize, 2*chunkSize - 1, 3*chunkSize + 1, 0, 2 * chunkSize} {
		for len(members) < size {
			e := &entry{}
			members = append(members, e)
			set.Add(e)
		}
		for len(members) > size {
			at := random.IntN(len(members))
			set.Remove(members[at])
			members = slices.Delete(members, at, at+1)
		}

		seen := map[*entry]int{}
		next := set.Cursor()
		for e, more := next(); more; e, more = next() {
			seen[e]++
		}
		missed := slices.ContainsFunc(members, func(e *entry) bool { return seen[e] != 1 })
		if missed || len(seen) != size || set.Len() != size {
			t.Fatalf("a set of %d has the length %d, and yields %d; one is missed: %v", size, set.Len(), len(seen), missed)
		}
		if len(set.rest) > size/chunkSize+1 {
			t.Fatalf("a set of %d keeps %d chunks", size, len(set.rest))
		}
	}
}
