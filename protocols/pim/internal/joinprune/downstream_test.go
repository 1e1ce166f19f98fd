package joinprune

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

const s = time.Second

type downstreamFixture struct {
	machinetest.Recorder
	Downstream

	pending time.Duration
}

func (f *downstreamFixture) PrunePendingTime() time.Duration { return f.pending }
func (f *downstreamFixture) SendPruneEcho()                  { f.Do("PruneEcho") }
func (f *downstreamFixture) JoinChanged()                    { f.Do("changed") }

// enterDownstream leaves 100 s on the Expiry Timer, and 2 s on the Prune-Pending Timer.
func enterDownstream(state DownstreamState) *downstreamFixture {
	f := &downstreamFixture{pending: 3 * s}
	if state != NoInfo {
		f.ReceiveJoin(f, 101*s)
	}
	if state == PrunePending {
		f.ReceivePrune(f)
	}
	f.Run(s)
	return f
}

// RFC 7761, Figures 2 and 3.
func TestDownstreamTable(t *testing.T) {
	machinetest.Table[DownstreamState, *downstreamFixture]{
		Enter: enterDownstream,
		Events: map[string]func(*downstreamFixture){
			"Join":                      func(f *downstreamFixture) { f.ReceiveJoin(f, 210*s) },
			"Join, shorter hold time":   func(f *downstreamFixture) { f.ReceiveJoin(f, 10*s) },
			"Prune":                     func(f *downstreamFixture) { f.ReceivePrune(f) },
			"Prune from the only peer":  func(f *downstreamFixture) { f.pending = 0; f.ReceivePrune(f) },
			"Prune-Pending Timer's end": func(f *downstreamFixture) { f.Run(2 * s) },
			"Expiry Timer's end":        func(f *downstreamFixture) { f.Clock().Lower(&f.expiry, 0); f.Run(0) },
		},
		Cells: []machinetest.Cell[DownstreamState]{
			{NoInfo, "Join", Join, "changed", 210 * s},
			{NoInfo, "Join, shorter hold time", Join, "changed", 10 * s},
			{NoInfo, "Prune", NoInfo, "", 0},
			{NoInfo, "Prune from the only peer", NoInfo, "", 0},
			{NoInfo, "Prune-Pending Timer's end", NoInfo, "", 0},
			{NoInfo, "Expiry Timer's end", NoInfo, "", 0},

			{Join, "Join", Join, "", 210 * s},
			{Join, "Join, shorter hold time", Join, "", 100 * s},
			{Join, "Prune", PrunePending, "", 3 * s},
			{Join, "Prune from the only peer", NoInfo, "changed", 0},
			{Join, "Prune-Pending Timer's end", Join, "", 98 * s},
			{Join, "Expiry Timer's end", NoInfo, "changed", 0},

			{PrunePending, "Join", Join, "", 210 * s},
			{PrunePending, "Join, shorter hold time", Join, "", 100 * s},
			{PrunePending, "Prune", PrunePending, "", 2 * s},
			{PrunePending, "Prune from the only peer", PrunePending, "", 2 * s},
			{PrunePending, "Prune-Pending Timer's end", NoInfo, "changed; PruneEcho", 0},
			{PrunePending, "Expiry Timer's end", NoInfo, "changed", 0},
		},
	}.Check(t)
}
