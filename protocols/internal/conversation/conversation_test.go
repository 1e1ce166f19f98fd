package conversation_test

import (
	"testing"

	"github.com/coppice-net/coppice/protocols/internal/conversation"
	"github.com/coppice-net/coppice/protocols/lag"
)

func TestSpreadIsEvenAndMovesOnlyWhatItMust(t *testing.T) {
	links := []uint16{101, 102, 201, 202}
	shares := map[uint16]int{}
	for id := range uint16(lag.Conversations) {
		link := conversation.Spread(id, links)
		shares[link]++
		if link != links[0] && conversation.Spread(id, links[1:]) != link {
			t.Fatalf("conversation %d left link %d, which still works", id, link)
		}
	}
	for _, link := range links {
		if shares[link] < 900 || shares[link] > 1150 {
			t.Errorf("the shares are %v", shares)
		}
	}
}
