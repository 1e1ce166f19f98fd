package joinprune

import (
	"testing"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

type upstreamFixture struct {
	machinetest.Recorder
	Upstream[string]
}

func (f *upstreamFixture) SendJoin(to string)             { f.Do("Join %s", to) }
func (f *upstreamFixture) SendPrune(to string)            { f.Do("Prune %s", to) }
func (f *upstreamFixture) NextJoin(string) engine.Instant { return f.Clock().Now().Add(60 * s) }
func (f *upstreamFixture) StartJoinTimer(t *timer.Timer, at engine.Instant) {
	f.Clock().StartAt(t, at, func() { f.Refresh(f) })
}

func (f *upstreamFixture) join(first, second string) { f.Update(f, Neighbors[string]{first, second}) }

// enterUpstream leaves 50 s on the Join Timer.
func enterUpstream(state UpstreamState) *upstreamFixture {
	f := &upstreamFixture{}
	if state == Joined {
		f.join("a", "")
	}
	f.Run(10 * s)
	return f
}

// RFC 7761, Figures 5 and 6. Every kind of Prune that is seen, and a new generation ID, is
// an override here. Package pim tests that each of them comes to that.
func TestUpstreamTable(t *testing.T) {
	machinetest.Table[UpstreamState, *upstreamFixture]{
		Enter: enterUpstream,
		Events: map[string]func(*upstreamFixture){
			"JoinDesired":           func(f *upstreamFixture) { f.join("a", "") },
			"not JoinDesired":       func(f *upstreamFixture) { f.join("", "") },
			"Join Timer's end":      func(f *upstreamFixture) { f.Run(50 * s) },
			"see Join":              func(f *upstreamFixture) { f.Suppress(f, 70*s) },
			"see Join, short":       func(f *upstreamFixture) { f.Suppress(f, 20*s) },
			"override":              func(f *upstreamFixture) { f.Override(f, 2*s) },
			"override, late":        func(f *upstreamFixture) { f.Override(f, 55*s) },
			"other RPF' by Assert":  func(f *upstreamFixture) { f.FollowAssert(f, "b", 2*s); f.Run(2 * s) },
			"other RPF' by routing": func(f *upstreamFixture) { f.join("b", "") },
			"second path":           func(f *upstreamFixture) { f.join("a", "b") },
		},
		Cells: []machinetest.Cell[UpstreamState]{
			{NotJoined, "JoinDesired", Joined, "Join a", 60 * s},
			{NotJoined, "not JoinDesired", NotJoined, "", 0},
			{NotJoined, "Join Timer's end", NotJoined, "", 0},
			{NotJoined, "see Join", NotJoined, "", 0},
			{NotJoined, "see Join, short", NotJoined, "", 0},
			{NotJoined, "override", NotJoined, "", 0},
			{NotJoined, "override, late", NotJoined, "", 0},
			{NotJoined, "other RPF' by Assert", NotJoined, "", 0},
			{NotJoined, "other RPF' by routing", Joined, "Join b", 60 * s},
			{NotJoined, "second path", Joined, "Join a; Join b", 60 * s},

			{Joined, "JoinDesired", Joined, "", 50 * s},
			{Joined, "not JoinDesired", NotJoined, "Prune a", 0},
			{Joined, "Join Timer's end", Joined, "Join a", 60 * s},
			{Joined, "see Join", Joined, "", 70 * s},
			{Joined, "see Join, short", Joined, "", 50 * s},
			{Joined, "override", Joined, "", 2 * s},
			{Joined, "override, late", Joined, "", 50 * s},
			{Joined, "other RPF' by Assert", Joined, "Join b", 60 * s},
			{Joined, "other RPF' by routing", Joined, "Prune a; Join b", 60 * s},
			{Joined, "second path", Joined, "Join a; Join b", 60 * s},
		},
	}.Check(t)
}
