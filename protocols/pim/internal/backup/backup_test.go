package backup

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const ms = time.Millisecond

var ordinary = wire.Metric{Preference: 110, Cost: 20}

type fixture struct {
	machinetest.Recorder
	Machine

	packets  uint64
	stranger bool // some neighbour is no standby
}

func (f *fixture) Packets() uint64         { return f.packets }
func (f *fixture) IdleTime() time.Duration { return time.Second }
func (f *fixture) AllStandBy() bool        { return !f.stranger }
func (f *fixture) Claim()                  { f.Do("Assert") }
func (f *fixture) Release()                { f.Do("AssertCancel") }
func (f *fixture) BackupChanged(State)     {}

func enter(state State) *fixture {
	f := &fixture{}
	switch state {
	case NoInfo:
	case Armed:
		f.Arm(f)
	case Deferring:
		f.Defer(f)
	case Claiming, Claimed, Lapsed:
		f.TakeOver(f, true, wire.InfiniteMetric())
		for f.State() != state {
			f.RunToTimer()
		}
	case HandingOver:
		f.HandOver(f, time.Minute)
	case Relieved:
		f.Relieve(f)
	}
	return f
}

func TestTable(t *testing.T) {
	const s = time.Second
	machinetest.Table[State, *fixture]{
		Enter: enter,
		Events: map[string]func(*fixture){
			"copies missing": func(f *fixture) { f.TakeOver(f, true, wire.InfiniteMetric()) },
			"copies seen":    func(f *fixture) { f.Arm(f) },
			"data":           func(f *fixture) { f.ReceiveData(f) },
			"timer, flowing": func(f *fixture) { f.packets++; f.RunToTimer() },
			"timer, idle":    func(f *fixture) { f.RunToTimer() },
			"Assert":         func(f *fixture) { f.ReceiveAssert(f, ordinary) },
		},
		Cells: []machinetest.Cell[State]{
			{NoInfo, "copies missing", Claiming, "", 20 * ms},
			{NoInfo, "copies seen", Armed, "", 0},
			{NoInfo, "data", NoInfo, "", 0},
			{NoInfo, "timer, flowing", NoInfo, "", 0},
			{NoInfo, "timer, idle", NoInfo, "", 0},
			{NoInfo, "Assert", NoInfo, "", 0},

			{Armed, "copies missing", Claiming, "", 20 * ms},
			{Armed, "copies seen", Armed, "", 0},
			{Armed, "data", Armed, "", 0},
			{Armed, "timer, flowing", Armed, "", 0},
			{Armed, "timer, idle", Armed, "", 0},
			{Armed, "Assert", Armed, "", 0},

			{Claiming, "copies missing", Claiming, "", 20 * ms},
			{Claiming, "copies seen", Armed, "AssertCancel", 0},
			{Claiming, "data", Claiming, "", 20 * ms},
			{Claiming, "timer, flowing", Claimed, "Assert", s},
			{Claiming, "timer, idle", Claimed, "Assert", s},
			{Claiming, "Assert", Claiming, "", 20 * ms},

			{Claimed, "copies missing", Claimed, "", s},
			{Claimed, "copies seen", Armed, "AssertCancel", 0},
			{Claimed, "data", Claimed, "", s},
			{Claimed, "timer, flowing", Claimed, "", s},
			{Claimed, "timer, idle", Lapsed, "AssertCancel", 0},
			{Claimed, "Assert", Claiming, "", 20 * ms},

			{Lapsed, "copies missing", Lapsed, "", 0},
			{Lapsed, "copies seen", Armed, "", 0},
			{Lapsed, "data", Claiming, "", 20 * ms},
			{Lapsed, "timer, flowing", Lapsed, "", 0},
			{Lapsed, "timer, idle", Lapsed, "", 0},
			{Lapsed, "Assert", Lapsed, "", 0},

			{HandingOver, "copies missing", HandingOver, "", s},
			{HandingOver, "copies seen", Armed, "", 0},
			{HandingOver, "data", HandingOver, "", s},
			{HandingOver, "timer, flowing", HandingOver, "", s},
			{HandingOver, "timer, idle", NoInfo, "", 0},
			{HandingOver, "Assert", Relieved, "", 40 * ms},

			{Relieved, "copies missing", Relieved, "", 40 * ms},
			{Relieved, "copies seen", Armed, "", 0},
			{Relieved, "data", Relieved, "", 40 * ms},
			{Relieved, "timer, flowing", NoInfo, "", 0},
			{Relieved, "timer, idle", NoInfo, "", 0},
			{Relieved, "Assert", Relieved, "", 40 * ms},
		},
	}.Check(t)
}

func TestHandoverEndsAtItsLimit(t *testing.T) {
	f := enter(HandingOver)
	for f.State() == HandingOver {
		f.packets++
		f.RunToTimer()
	}
	if took := f.Clock().Now().Sub(0); took != time.Minute {
		t.Errorf("it took %v", took)
	}
}

func TestEachClaimBeatsTheLast(t *testing.T) {
	rival := Ordinary(wire.Metric{}) // that of a standby on the source's own link
	for range 5 {
		f := &fixture{}
		f.TakeOver(f, true, rival)
		if !beats(f.Metric(), rival) {
			t.Fatalf("%+v does not beat %+v", f.Metric(), rival)
		}
		rival = f.Metric()
	}
}

func TestOnlyAProvenTakeoverOutlastsAnUnbeatableWinner(t *testing.T) {
	for _, c := range []struct {
		proven bool
		winner wire.Metric
		want   State
	}{{true, wire.Metric{}, Claimed}, {false, wire.Metric{}, NoInfo}, {true, wire.Metric{Cost: 5}, NoInfo}} {
		f := &fixture{stranger: true}
		f.TakeOver(f, c.proven, wire.InfiniteMetric())
		f.RunToTimer()
		f.Outranked(f, c.winner)
		if f.State() != c.want {
			t.Errorf("%+v: got %v", c, f.State())
		}
	}
}
