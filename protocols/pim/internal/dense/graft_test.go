package dense

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/joinprune"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

type graftFixture struct {
	machinetest.Recorder

	joins joinprune.Upstream[string]
	graft *Graft[string]
	rpf   string // empty for a source on the link
}

func (f *graftFixture) SendJoin(to string)              { f.Do("Join %s", to) }
func (f *graftFixture) SendPrune(to string)             { f.Do("Prune %s", to) }
func (f *graftFixture) SendGraft(to string)             { f.Do("Graft %s", to) }
func (f *graftFixture) NextJoin(string) engine.Instant  { return engine.Never }
func (f *graftFixture) Floods(string) bool              { return true }
func (f *graftFixture) PruneLimit(string) time.Duration { return 210 * s }
func (f *graftFixture) PruneLimitChanged()              {}
func (f *graftFixture) State() GraftState               { return f.graft.State(f.rpf) }
func (f *graftFixture) StartJoinTimer(t *timer.Timer, at engine.Instant) {
	f.Clock().StartAt(t, at, func() { f.joins.Refresh(f.graft.Actions()) })
}

func (f *graftFixture) wanted(rpf string) {
	f.rpf = rpf
	f.graft.Update(joinprune.Neighbors[string]{rpf}, rpf, "")
}

func (f *graftFixture) unwanted(rpf string) {
	f.rpf = rpf
	f.graft.Update(joinprune.Neighbors[string]{}, rpf, "")
}

func (f *graftFixture) seePrune() { f.joins.Override(f.graft.Actions(), s) }

func (f *graftFixture) stateRefresh(pruneIndicator bool) {
	f.graft.ReceiveStateRefresh(f.rpf, pruneIndicator, func() time.Duration { return s })
}

// enterGraft leaves 209 s on the Prune Limit Timer, or 2 s on the Graft Retry Timer.
func enterGraft(state GraftState) *graftFixture {
	f := &graftFixture{rpf: "a"}
	f.graft = NewGraft(f, &f.joins)
	f.graft.Update(joinprune.Neighbors[string]{"a"}, "a", "a")
	if state != Forwarding {
		f.unwanted("a")
	}
	if state == AckPending {
		f.wanted("a")
	}
	f.Run(s)
	return f
}

// RFC 3973, Figure 1. An empty olist leaves Forwarding at once, so no data finds it so.
func TestGraftTable(t *testing.T) {
	machinetest.Table[GraftState, *graftFixture]{
		Enter: enterGraft,
		Events: map[string]func(*graftFixture){
			"data":                      func(f *graftFixture) { f.graft.ReceiveData("a") },
			"data, no PLT":              func(f *graftFixture) { f.graft.CancelPruneLimit(); f.graft.ReceiveData("a") },
			"State Refresh, pruned":     func(f *graftFixture) { f.stateRefresh(true) },
			"State Refresh":             func(f *graftFixture) { f.stateRefresh(false) },
			"State Refresh, no PLT":     func(f *graftFixture) { f.graft.CancelPruneLimit(); f.stateRefresh(false) },
			"see Prune":                 (*graftFixture).seePrune,
			"see Prune, then Join":      func(f *graftFixture) { f.seePrune(); f.graft.SeeJoin() },
			"OT's end":                  func(f *graftFixture) { f.seePrune(); f.Run(s) },
			"olist NULL":                func(f *graftFixture) { f.unwanted("a") },
			"olist not NULL":            func(f *graftFixture) { f.wanted("a") },
			"other RPF', olist":         func(f *graftFixture) { f.wanted("b") },
			"other RPF', no olist":      func(f *graftFixture) { f.unwanted("b") },
			"source directly connected": func(f *graftFixture) { f.unwanted("") },
			"GRT's end":                 func(f *graftFixture) { f.Run(2 * s) },
			"Graft Ack":                 func(f *graftFixture) { f.graft.ReceiveGraftAck("a") },
			"Graft Ack from another":    func(f *graftFixture) { f.graft.ReceiveGraftAck("b") },
		},
		// Beyond the RFC, a neighbour that stops being RPF' is pruned. With a source on the
		// link there is no neighbour to have a state towards, and the stream is forwarded.
		Cells: []machinetest.Cell[GraftState]{
			{Forwarding, "data", Forwarding, "", 0},
			{Forwarding, "data, no PLT", Forwarding, "", 0},
			{Forwarding, "State Refresh, pruned", Forwarding, "", s},
			{Forwarding, "State Refresh", Forwarding, "", 0},
			{Forwarding, "State Refresh, no PLT", Forwarding, "", 0},
			{Forwarding, "see Prune", Forwarding, "", s},
			{Forwarding, "see Prune, then Join", Forwarding, "", 0},
			{Forwarding, "OT's end", Forwarding, "Join a", 0},
			{Forwarding, "olist NULL", PrunedUpstream, "Prune a", 210 * s},
			{Forwarding, "olist not NULL", Forwarding, "", 0},
			{Forwarding, "other RPF', olist", AckPending, "Prune a; Graft b", 3 * s},
			{Forwarding, "other RPF', no olist", PrunedUpstream, "Prune a", 0},
			{Forwarding, "source directly connected", PrunedUpstream, "Prune a", 0},
			{Forwarding, "GRT's end", Forwarding, "", 0},
			{Forwarding, "Graft Ack", Forwarding, "", 0},
			{Forwarding, "Graft Ack from another", Forwarding, "", 0},

			{PrunedUpstream, "data", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "data, no PLT", PrunedUpstream, "Prune a", 210 * s},
			{PrunedUpstream, "State Refresh, pruned", PrunedUpstream, "", 210 * s},
			{PrunedUpstream, "State Refresh", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "State Refresh, no PLT", PrunedUpstream, "Prune a", 210 * s},
			{PrunedUpstream, "see Prune", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "see Prune, then Join", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "OT's end", PrunedUpstream, "", 208 * s},
			{PrunedUpstream, "olist NULL", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "olist not NULL", AckPending, "Graft a", 3 * s},
			{PrunedUpstream, "other RPF', olist", AckPending, "Graft b", 3 * s},
			{PrunedUpstream, "other RPF', no olist", PrunedUpstream, "", 0},
			{PrunedUpstream, "source directly connected", PrunedUpstream, "", 0},
			{PrunedUpstream, "GRT's end", PrunedUpstream, "", 207 * s},
			{PrunedUpstream, "Graft Ack", PrunedUpstream, "", 209 * s},
			{PrunedUpstream, "Graft Ack from another", PrunedUpstream, "", 209 * s},

			{AckPending, "data", AckPending, "", 2 * s},
			{AckPending, "data, no PLT", AckPending, "", 2 * s},
			{AckPending, "State Refresh, pruned", AckPending, "", s},
			{AckPending, "State Refresh", Forwarding, "", 0},
			{AckPending, "State Refresh, no PLT", Forwarding, "", 0},
			{AckPending, "see Prune", AckPending, "", s},
			{AckPending, "see Prune, then Join", AckPending, "", 3 * s},
			{AckPending, "OT's end", AckPending, "Graft a", 3 * s}, // the RFC sends a Join
			{AckPending, "olist NULL", PrunedUpstream, "Prune a", 210 * s},
			{AckPending, "olist not NULL", AckPending, "", 2 * s},
			{AckPending, "other RPF', olist", AckPending, "Prune a; Graft b", 3 * s},
			{AckPending, "other RPF', no olist", PrunedUpstream, "Prune a", 0},
			{AckPending, "source directly connected", PrunedUpstream, "Prune a", 0},
			{AckPending, "GRT's end", AckPending, "Graft a", 3 * s},
			{AckPending, "Graft Ack", Forwarding, "", 0},
			{AckPending, "Graft Ack from another", AckPending, "", 2 * s},
		},
	}.Check(t)
}
