package share_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/share"
)

func TestGreedyUsersLeaveSomeForTheNext(t *testing.T) {
	const limit = 65536
	var got []int
	total := 0
	for range 5 {
		held := 0
		for ; share.Admits(limit, total, held); total++ {
			held++
		}
		got = append(got, held)
	}
	if want := []int{limit, 6554, 1311, 262, 52}; !slices.Equal(got, want) || total > limit+limit/8 {
		t.Errorf("they got %v, want %v", got, want)
	}
}

func host(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func TestQueueServesLinksAndSendersInTurn(t *testing.T) {
	q := share.NewQueue[string](1 << 20)
	for _, p := range []string{"1a1", "1a2", "1a3", "1b1", "2a1", "2a2", "3a1"} {
		q.Push(int(p[0]), host(int(p[1])), 100, p)
	}
	var got []string
	for len(q.Ready()) > 0 {
		<-q.Ready()
		p, _ := q.Pop()
		got = append(got, p)
	}
	if want := []string{"1a1", "2a1", "3a1", "1b1", "2a2", "1a2", "1a3"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFullQueueHasRoomForOtherSendersAndLinks(t *testing.T) {
	const limit, size = 4 << 20, 1500
	q := share.NewQueue[int](limit)
	count := 0
	for q.Push(1, host(0), size, 0) {
		count++
	}
	if !q.Push(1, host(1), size, 0) {
		t.Error("one host has shut out another")
	}
	for q.Push(1, host(count), size, 0) {
		count++
	}
	if !q.Push(2, host(0), size, 0) {
		t.Error("forged senders have shut out another link")
	}
	if count*size > limit {
		t.Errorf("it holds %d packets", count)
	}
}
