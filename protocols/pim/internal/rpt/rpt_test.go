package rpt

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

const s = time.Second

type downstreamFixture struct {
	machinetest.Recorder
	Downstream
}

func (f *downstreamFixture) PrunePendingTime() time.Duration { return 3 * s }
func (f *downstreamFixture) RPTChanged()                     { f.Do("changed") }

// expiresIn hides the Prune-Pending Timer, to show the Expiry Timer.
func (f *downstreamFixture) expiresIn() {
	if f.info != nil {
		f.Do("expires in %v", f.info.expiry.At().Sub(f.Clock().Now()))
	}
}

// enterDownstream leaves 100 s on the Expiry Timer, and 2 s on the Prune-Pending Timer.
func enterDownstream(state DownstreamState) *downstreamFixture {
	f := &downstreamFixture{}
	switch state {
	case PrunePending, PrunePendingTmp:
		f.ReceivePrune(f, 101*s)
		f.Run(s)
	case Prune, PruneTmp:
		f.ReceivePrune(f, 103*s)
		f.Run(3 * s)
	case NoInfo:
	}
	if state == PruneTmp || state == PrunePendingTmp {
		f.ReceiveWildcardJoin()
	}
	return f
}

// RFC 7761, Figure 4. No time passes in the two transient states, so no timer ends there.
func TestDownstreamTable(t *testing.T) {
	messages := map[string]func(*downstreamFixture){
		"Join(*,G)":                func(f *downstreamFixture) { f.ReceiveWildcardJoin() },
		"Join(S,G,rpt)":            func(f *downstreamFixture) { f.ReceiveJoin(f) },
		"Prune":                    func(f *downstreamFixture) { f.ReceivePrune(f, 120*s); f.expiresIn() },
		"Prune, shorter hold time": func(f *downstreamFixture) { f.ReceivePrune(f, 10*s); f.expiresIn() },
		"End of Message":           func(f *downstreamFixture) { f.EndOfMessage(f) },
	}
	machinetest.Table[DownstreamState, *downstreamFixture]{
		Enter:  enterDownstream,
		Events: messages,
		Cells: []machinetest.Cell[DownstreamState]{
			{NoInfo, "Join(*,G)", NoInfo, "", 0},
			{NoInfo, "Join(S,G,rpt)", NoInfo, "", 0},
			{NoInfo, "Prune", PrunePending, "changed; expires in 2m0s", 3 * s},
			{NoInfo, "Prune, shorter hold time", PrunePending, "changed; expires in 10s", 3 * s},
			{NoInfo, "End of Message", NoInfo, "", 0},

			{Prune, "Join(*,G)", PruneTmp, "", 100 * s},
			{Prune, "Join(S,G,rpt)", NoInfo, "changed", 0},
			{Prune, "Prune", Prune, "expires in 2m0s", 120 * s},
			{Prune, "Prune, shorter hold time", Prune, "expires in 1m40s", 100 * s},
			{Prune, "End of Message", Prune, "", 100 * s},

			{PrunePending, "Join(*,G)", PrunePendingTmp, "", 2 * s},
			{PrunePending, "Join(S,G,rpt)", NoInfo, "changed", 0},
			{PrunePending, "Prune", PrunePending, "expires in 2m0s", 2 * s}, // the RFC leaves the Expiry Timer alone
			{PrunePending, "Prune, shorter hold time", PrunePending, "expires in 1m40s", 2 * s},
			{PrunePending, "End of Message", PrunePending, "", 2 * s},

			{PruneTmp, "Join(*,G)", PruneTmp, "", 100 * s},
			{PruneTmp, "Join(S,G,rpt)", PruneTmp, "", 100 * s},
			{PruneTmp, "Prune", Prune, "expires in 2m0s", 120 * s},
			{PruneTmp, "Prune, shorter hold time", Prune, "expires in 1m40s", 100 * s},
			{PruneTmp, "End of Message", NoInfo, "changed", 0},

			{PrunePendingTmp, "Join(*,G)", PrunePendingTmp, "", 2 * s},
			{PrunePendingTmp, "Join(S,G,rpt)", PrunePendingTmp, "", 2 * s},
			{PrunePendingTmp, "Prune", PrunePending, "expires in 2m0s", 2 * s},
			{PrunePendingTmp, "Prune, shorter hold time", PrunePending, "expires in 1m40s", 2 * s},
			{PrunePendingTmp, "End of Message", NoInfo, "changed", 0},
		},
	}.Check(t)

	machinetest.Table[DownstreamState, *downstreamFixture]{
		Enter: enterDownstream,
		Events: map[string]func(*downstreamFixture){
			"Prune-Pending Timer's end": func(f *downstreamFixture) { f.Run(2 * s) },
			"Expiry Timer's end": func(f *downstreamFixture) {
				if f.info != nil {
					f.Clock().Lower(&f.info.expiry, 0)
				}
				f.Run(0)
			},
		},
		Cells: []machinetest.Cell[DownstreamState]{
			{NoInfo, "Prune-Pending Timer's end", NoInfo, "", 0},
			{NoInfo, "Expiry Timer's end", NoInfo, "", 0},
			{Prune, "Prune-Pending Timer's end", Prune, "", 98 * s},
			{Prune, "Expiry Timer's end", NoInfo, "changed", 0},
			{PrunePending, "Prune-Pending Timer's end", Prune, "changed", 98 * s},
			{PrunePending, "Expiry Timer's end", NoInfo, "changed", 0}, // in the RFC, Prune would follow with no timer to end it
		},
	}.Check(t)
}

func TestOnlyPruneAndPruneTmpStopForwarding(t *testing.T) {
	for state := NoInfo; state <= PrunePendingTmp; state++ {
		if got, want := enterDownstream(state).Pruned(), state == Prune || state == PruneTmp; got != want {
			t.Errorf("in state %d, Pruned is %v", state, got)
		}
	}
}

type upstreamFixture struct {
	machinetest.Recorder

	state UpstreamState
}

func (f *upstreamFixture) State() UpstreamState { return f.state }

func (f *upstreamFixture) update(rptJoinDesired, pruneDesired bool) {
	if f.state.Update(rptJoinDesired, pruneDesired) {
		f.Do("Join(*,G)")
	}
}

// RFC 7761, Figure 7. Package pim tests the overrides within NotPruned.
func TestUpstreamTable(t *testing.T) {
	machinetest.Table[UpstreamState, *upstreamFixture]{
		Enter: func(state UpstreamState) *upstreamFixture { return &upstreamFixture{state: state} },
		Events: map[string]func(*upstreamFixture){
			"PruneDesired":                     func(f *upstreamFixture) { f.update(true, true) },
			"not PruneDesired: olist not NULL": func(f *upstreamFixture) { f.update(true, false) },
			"not RPTJoinDesired":               func(f *upstreamFixture) { f.update(false, false) },
		},
		Cells: []machinetest.Cell[UpstreamState]{
			// A new source starts here even if (*,G) is long joined, so its Prune must be sent.
			{RPTNotJoined, "PruneDesired", Pruned, "Join(*,G)", 0},
			{RPTNotJoined, "not PruneDesired: olist not NULL", NotPruned, "", 0},
			{RPTNotJoined, "not RPTJoinDesired", RPTNotJoined, "", 0},

			{Pruned, "PruneDesired", Pruned, "", 0},
			{Pruned, "not PruneDesired: olist not NULL", NotPruned, "Join(*,G)", 0},
			{Pruned, "not RPTJoinDesired", RPTNotJoined, "", 0},

			{NotPruned, "PruneDesired", Pruned, "Join(*,G)", 0},
			{NotPruned, "not PruneDesired: olist not NULL", NotPruned, "", 0},
			{NotPruned, "not RPTJoinDesired", RPTNotJoined, "", 0},
		},
	}.Check(t)
}
