package register

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
)

const s = time.Second

var rp, otherRP = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

type fixture struct {
	machinetest.Recorder
	Machine
}

func (f *fixture) SendNullRegister() { f.Do("Null-Register") }
func (f *fixture) RegisterChanged()  { f.Do("tunnel to %v", f.RP()) }

// enter leaves 54 s on the Register-Stop Timer in Prune, and 4 s in Join-Pending.
func enter(state State) *fixture {
	f := &fixture{}
	if state != NoInfo {
		f.Update(f, rp)
	}
	if state == Prune || state == JoinPending {
		f.ReceiveStop(f)
	}
	if state == JoinPending {
		f.Run(56 * s)
	} else {
		f.Run(s)
	}
	return f
}

// RFC 7761, Figure 1. The suppression lasts from 30 to 90 s, less 5 s for the probe.
func TestTable(t *testing.T) {
	const same, other, none = "tunnel to 192.0.2.1", "tunnel to 192.0.2.2", "tunnel to invalid IP"
	machinetest.Table[State, *fixture]{
		Enter: enter,
		Events: map[string]func(*fixture){
			"Register-Stop Timer's end": func(f *fixture) { f.Run(f.Timer() + time.Microsecond) },
			"CouldRegister":             func(f *fixture) { f.Update(f, rp) },
			"not CouldRegister":         func(f *fixture) { f.Update(f, netip.Addr{}) },
			"Register-Stop":             func(f *fixture) { f.ReceiveStop(f) },
			"RP changed": func(f *fixture) {
				if f.State() != NoInfo { // or CouldRegister is false, and there is no RP to give
					f.Update(f, otherRP)
				}
			},
		},
		Cells: []machinetest.Cell[State]{
			{NoInfo, "Register-Stop Timer's end", NoInfo, "", 0},
			{NoInfo, "CouldRegister", Join, same, 0},
			{NoInfo, "not CouldRegister", NoInfo, "", 0},
			{NoInfo, "Register-Stop", NoInfo, "", 0},
			{NoInfo, "RP changed", NoInfo, "", 0},

			{Join, "Register-Stop Timer's end", Join, "", 0},
			{Join, "CouldRegister", Join, "", 0},
			{Join, "not CouldRegister", NoInfo, none, 0},
			{Join, "Register-Stop", Prune, same, 55 * s},
			{Join, "RP changed", Join, other, 0},

			{JoinPending, "Register-Stop Timer's end", Join, same, 0},
			{JoinPending, "CouldRegister", JoinPending, "", 4 * s},
			{JoinPending, "not CouldRegister", NoInfo, none, 0},
			{JoinPending, "Register-Stop", Prune, same, 55 * s},
			{JoinPending, "RP changed", Join, other, 0},

			{Prune, "Register-Stop Timer's end", JoinPending, same + "; Null-Register", 5 * s},
			{Prune, "CouldRegister", Prune, "", 54 * s},
			{Prune, "not CouldRegister", NoInfo, none, 0},
			{Prune, "Register-Stop", Prune, "", 54 * s},
			{Prune, "RP changed", Join, other, 0},
		},
	}.Check(t)
}
