package lag_test

import (
	"slices"
	"testing"

	"github.com/coppice-net/coppice/protocols/lag"
)

// The values are those that IEEE publishes with its YANG module for 802.1AX-2020.
func TestDigestsMatchThePublishedValues(t *testing.T) {
	var up []uint16
	for link := range uint16(4095) {
		up = append(up, link+1)
	}
	down := slices.Clone(up)
	slices.Reverse(down)
	var alternating lag.Lists
	for id := range uint16(lag.Conversations) {
		alternating = append(alternating, lag.List{First: id, Last: id, Order: [][]uint16{up, down}[id%2]})
	}
	for want, lists := range map[string]lag.Lists{
		"d2dc4cf241740239408945bd87391286": {{Last: 4095, Order: up}},
		"fe8fec2effe6cd1cbd78c2a968aa5d20": alternating,
	} {
		if got := lists.Digest().String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestMaskReadsAsRanges(t *testing.T) {
	var m lag.Mask
	for _, id := range []uint16{0, 7, 8, 9, 11, 4094, 4095} {
		m.Add(id)
	}
	if got := m.String(); got != "0,7-9,11,4094-4095" {
		t.Error("got", got)
	}
}
