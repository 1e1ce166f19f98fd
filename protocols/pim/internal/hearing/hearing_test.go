package hearing

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

const ms = time.Millisecond

type fixture struct {
	machinetest.Recorder
	Machine

	packets uint64
	alone   bool
	probes  int
}

func (f *fixture) Heard() uint64  { return f.packets }
func (f *fixture) CanProbe() bool { return !f.alone }

func (f *fixture) HearingChanged(State) {
	if f.State() == Probing {
		f.probes++
	}
}

func enter(state State) *fixture {
	f := &fixture{}
	f.Watch(f, state != Unwatched)
	if state >= Flowing {
		f.packets++
	}
	for f.State() != state {
		f.RunToTimer()
	}
	return f
}

func TestTable(t *testing.T) {
	machinetest.Table[State, *fixture]{
		Enter: enter,
		Events: map[string]func(*fixture){
			"data":           func(f *fixture) { f.packets++; f.RunToTimer() },
			"no data":        func(f *fixture) { f.RunToTimer() },
			"no data, alone": func(f *fixture) { f.alone = true; f.RunToTimer() },
			"message":        func(f *fixture) { f.ReceiveMessage(f) },
			"deserted":       func(f *fixture) { f.Deserted(f) },
			"unwatch":        func(f *fixture) { f.Watch(f, false) },
		},
		Cells: []machinetest.Cell[State]{
			{Quiet, "data", Flowing, "", 100 * ms},
			{Quiet, "no data", Quiet, "", 100 * ms},
			{Quiet, "no data, alone", Quiet, "", 100 * ms},
			{Quiet, "message", Quiet, "", 100 * ms},
			{Quiet, "deserted", Probing, "", 150 * ms},
			{Quiet, "unwatch", Unwatched, "", 0},

			{Flowing, "data", Flowing, "", 100 * ms},
			{Flowing, "no data", Probing, "", 150 * ms},
			{Flowing, "no data, alone", Quiet, "", 100 * ms},
			{Flowing, "message", Flowing, "", 100 * ms},
			{Flowing, "deserted", Probing, "", 150 * ms},
			{Flowing, "unwatch", Unwatched, "", 0},

			{Probing, "data", Flowing, "", 100 * ms},
			{Probing, "no data", Deaf, "", 100 * ms},
			{Probing, "no data, alone", Deaf, "", 100 * ms},
			{Probing, "message", Quiet, "", 100 * ms},
			{Probing, "deserted", Probing, "", 150 * ms},
			{Probing, "unwatch", Unwatched, "", 0},

			{Deaf, "data", Flowing, "", 100 * ms},
			{Deaf, "no data", Deaf, "", 100 * ms},
			{Deaf, "no data, alone", Deaf, "", 100 * ms},
			{Deaf, "message", Quiet, "", 100 * ms},
			{Deaf, "deserted", Deaf, "", 100 * ms},
			{Deaf, "unwatch", Unwatched, "", 0},
		},
	}.Check(t)
}

func TestSlowStreamCausesAtMostOneProbeASecond(t *testing.T) {
	f := enter(Quiet)
	for step := range 1000 {
		if step%5 == 0 {
			f.packets++
		}
		f.Run(60 * ms)
		f.ReceiveMessage(f)
	}
	if f.probes == 0 || f.probes > 60 {
		t.Errorf("%d probes in a minute", f.probes)
	}
}
