package dense

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

const s = time.Second

type pruneFixture struct {
	machinetest.Recorder
	Prune

	pending time.Duration
}

func (f *pruneFixture) PrunePendingTime() time.Duration { return f.pending }
func (f *pruneFixture) SendPruneEcho()                  { f.Do("PruneEcho") }
func (f *pruneFixture) PruneChanged()                   { f.Do("changed") }

// enterPrune takes a Prune for 100 s. It leaves 2 s on the PrunePending Timer, or 90 s on the Prune Timer.
func enterPrune(state PruneState) *pruneFixture {
	f := &pruneFixture{pending: 3 * s}
	if state != NoInfo {
		f.ReceivePrune(f, 100*s)
		f.Run(s)
	}
	if state == Pruned {
		f.Run(9 * s)
	}
	return f
}

// RFC 3973, Figure 2. A Join, a Graft and a new RPF interface are one event here. Package
// pim tests that each comes to that, and the Graft Ack.
func TestPruneTable(t *testing.T) {
	machinetest.Table[PruneState, *pruneFixture]{
		Enter: enterPrune,
		Events: map[string]func(*pruneFixture){
			"Prune":                    func(f *pruneFixture) { f.ReceivePrune(f, 210*s) },
			"Prune, shorter hold time": func(f *pruneFixture) { f.ReceivePrune(f, 10*s) },
			"Prune from the only peer": func(f *pruneFixture) { f.pending = 0; f.ReceivePrune(f, 210*s) },
			"Join, Graft or RPF":       func(f *pruneFixture) { f.Clear(f) },
			"PPT's end":                func(f *pruneFixture) { f.Run(2 * s) },
			"PT's end":                 func(f *pruneFixture) { f.Run(99 * s) },
			"State Refresh sent":       func(f *pruneFixture) { f.SentStateRefresh(f) },
		},
		Cells: []machinetest.Cell[PruneState]{
			{NoInfo, "Prune", PrunePending, "changed", 3 * s},
			{NoInfo, "Prune, shorter hold time", PrunePending, "changed", 3 * s},
			{NoInfo, "Prune from the only peer", Pruned, "changed", 210 * s},
			{NoInfo, "Join, Graft or RPF", NoInfo, "", 0},
			{NoInfo, "PPT's end", NoInfo, "", 0},
			{NoInfo, "PT's end", NoInfo, "", 0},
			{NoInfo, "State Refresh sent", NoInfo, "", 0},

			{PrunePending, "Prune", PrunePending, "", 2 * s},
			{PrunePending, "Prune, shorter hold time", PrunePending, "", 2 * s},
			{PrunePending, "Prune from the only peer", PrunePending, "", 2 * s},
			{PrunePending, "Join, Graft or RPF", NoInfo, "changed", 0},
			{PrunePending, "PPT's end", Pruned, "changed; PruneEcho", 97 * s},
			{PrunePending, "PT's end", NoInfo, "changed; PruneEcho; changed", 0},
			{PrunePending, "State Refresh sent", PrunePending, "", 2 * s},

			{Pruned, "Prune", Pruned, "", 210 * s},
			{Pruned, "Prune, shorter hold time", Pruned, "", 90 * s},
			{Pruned, "Prune from the only peer", Pruned, "", 210 * s},
			{Pruned, "Join, Graft or RPF", NoInfo, "changed", 0},
			{Pruned, "PPT's end", Pruned, "", 88 * s},
			{Pruned, "PT's end", NoInfo, "changed", 0},
			{Pruned, "State Refresh sent", Pruned, "", 100 * s},
		},
	}.Check(t)
}
