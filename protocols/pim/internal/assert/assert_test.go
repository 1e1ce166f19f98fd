package assert

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const s = time.Second

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

// The fixture is router 1, with a cost of 10.
type fixture struct {
	machinetest.Recorder
	Machine

	wildcard, cannotAssert, indifferent bool
	cost                                uint32
}

func (f *fixture) CouldAssert() bool           { return !f.cannotAssert }
func (f *fixture) AssertTrackingDesired() bool { return !f.indifferent }
func (f *fixture) AssertChanged(State)         {}
func (f *fixture) AssertMetric() Metric        { return f.metric(1, f.cost) }

func (f *fixture) SendAssert(_ netip.Addr, m wire.Metric) {
	if m == wire.InfiniteMetric() {
		f.Do("AssertCancel")
	} else {
		f.Do("Assert %d", m.Cost)
	}
}

func (f *fixture) metric(from byte, cost uint32) Metric {
	return Metric{wire.Metric{RPT: f.wildcard, Cost: cost}, router(from)}
}

func (f *fixture) receive(m Metric) {
	if f.ReceiveAssert(f, m) {
		f.Do("lost to %d", f.Winner().Addr.As4()[3])
	}
}

// enter has a loser lose to router 2, with a cost of 5. Then 10 s pass.
func enter(state State, wildcard bool) *fixture {
	f := &fixture{wildcard: wildcard, cost: 10}
	switch state {
	case Winner:
		f.ReceiveData(f, router(9))
	case Loser:
		f.receive(f.metric(2, 5))
	case NoInfo:
	}
	f.Run(10 * s)
	return f
}

// RFC 7761, Figures 8 and 9, where they agree. The winner's new generation ID or timeout,
// and the end of I being the RPF interface, are one event here. Package pim tests that
// each comes to that.
func TestTable(t *testing.T) {
	for _, wildcard := range []bool{false, true} {
		machinetest.Table[State, *fixture]{
			Enter: func(state State) *fixture { return enter(state, wildcard) },
			Events: map[string]func(*fixture){
				"inferior from 2":             func(f *fixture) { f.receive(f.metric(2, 20)) },
				"inferior from 3":             func(f *fixture) { f.receive(f.metric(3, 20)) },
				"acceptable from 2":           func(f *fixture) { f.receive(f.metric(2, 7)) },
				"acceptable from 3":           func(f *fixture) { f.receive(f.metric(3, 7)) },
				"preferred from 3":            func(f *fixture) { f.receive(f.metric(3, 1)) },
				"acceptable, no tracking":     func(f *fixture) { f.indifferent = true; f.receive(f.metric(2, 7)) },
				"inferior, not CouldAssert":   func(f *fixture) { f.cannotAssert = true; f.receive(f.metric(2, 20)) },
				"AssertCancel from 2":         func(f *fixture) { f.receive(Metric{wire.InfiniteMetric(), router(2)}) },
				"Assert Timer's end":          func(f *fixture) { f.RunToTimer() },
				"not CouldAssert":             func(f *fixture) { f.cannotAssert = true; f.Review(f) },
				"not AssertTrackingDesired":   func(f *fixture) { f.indifferent = true; f.Review(f) },
				"our metric gets best":        func(f *fixture) { f.cost = 1; f.Review(f) },
				"Join":                        func(f *fixture) { f.ReceiveJoin(f) },
				"GenID, NLT or no longer RPF": func(f *fixture) { f.Clear(f) },
			},
			Cells: []machinetest.Cell[State]{
				{NoInfo, "inferior from 2", Winner, "Assert 10", 177 * s},
				{NoInfo, "inferior from 3", Winner, "Assert 10", 177 * s},
				{NoInfo, "acceptable from 2", Loser, "lost to 2", 180 * s},
				{NoInfo, "acceptable from 3", Loser, "lost to 3", 180 * s},
				{NoInfo, "preferred from 3", Loser, "lost to 3", 180 * s},
				{NoInfo, "acceptable, no tracking", NoInfo, "", 0},
				{NoInfo, "inferior, not CouldAssert", Loser, "lost to 2", 180 * s}, // our metric is infinite
				{NoInfo, "AssertCancel from 2", Winner, "Assert 10", 177 * s},
				{NoInfo, "Assert Timer's end", NoInfo, "", 0},
				{NoInfo, "not CouldAssert", NoInfo, "", 0},
				{NoInfo, "not AssertTrackingDesired", NoInfo, "", 0},
				{NoInfo, "our metric gets best", NoInfo, "", 0},
				{NoInfo, "Join", NoInfo, "", 0},
				{NoInfo, "GenID, NLT or no longer RPF", NoInfo, "", 0},

				{Winner, "inferior from 2", Winner, "Assert 10", 177 * s},
				{Winner, "inferior from 3", Winner, "Assert 10", 177 * s},
				{Winner, "acceptable from 2", Loser, "lost to 2", 180 * s},
				{Winner, "acceptable from 3", Loser, "lost to 3", 180 * s},
				{Winner, "preferred from 3", Loser, "lost to 3", 180 * s},
				{Winner, "acceptable, no tracking", Loser, "lost to 2", 180 * s},
				{Winner, "inferior, not CouldAssert", Loser, "lost to 2", 180 * s},
				{Winner, "AssertCancel from 2", Winner, "Assert 10", 177 * s},
				{Winner, "Assert Timer's end", Winner, "Assert 10", 177 * s},
				{Winner, "not CouldAssert", NoInfo, "AssertCancel", 0},
				{Winner, "not AssertTrackingDesired", Winner, "", 167 * s},
				{Winner, "our metric gets best", Winner, "Assert 1", 177 * s}, // the RFC waits for the timer
				{Winner, "Join", Winner, "", 167 * s},
				{Winner, "GenID, NLT or no longer RPF", NoInfo, "", 0},

				{Loser, "inferior from 2", NoInfo, "", 0},
				{Loser, "inferior from 3", Loser, "", 170 * s},
				{Loser, "acceptable from 2", Loser, "lost to 2", 180 * s},
				{Loser, "acceptable from 3", Loser, "", 170 * s},
				{Loser, "preferred from 3", Loser, "lost to 3", 180 * s},
				{Loser, "acceptable, no tracking", Loser, "lost to 2", 180 * s},
				{Loser, "inferior, not CouldAssert", Loser, "lost to 2", 180 * s},
				{Loser, "AssertCancel from 2", NoInfo, "", 0},
				{Loser, "Assert Timer's end", NoInfo, "", 0},
				{Loser, "not CouldAssert", Loser, "", 170 * s},
				{Loser, "not AssertTrackingDesired", NoInfo, "", 0},
				{Loser, "our metric gets best", NoInfo, "", 0},
				{Loser, "Join", NoInfo, "", 0},
				{Loser, "GenID, NLT or no longer RPF", NoInfo, "", 0},
			},
		}.Check(t)
	}
}

func ownEvents() map[string]func(*fixture) {
	return map[string]func(*fixture){
		"data":                  func(f *fixture) { f.ReceiveData(f, router(9)) },
		"data, not CouldAssert": func(f *fixture) { f.cannotAssert = true; f.ReceiveData(f, router(9)) },
		"RPT bit set, from 2":   func(f *fixture) { f.receive(Metric{wire.Metric{RPT: true}, router(2)}) },
	}
}

// The rest of Figure 8: a source's own tree beats the shared one, whatever the costs.
func TestTableOfSourceOnly(t *testing.T) {
	machinetest.Table[State, *fixture]{
		Enter:  func(state State) *fixture { return enter(state, false) },
		Events: ownEvents(),
		Cells: []machinetest.Cell[State]{
			{NoInfo, "data", Winner, "Assert 10", 177 * s},
			{NoInfo, "data, not CouldAssert", NoInfo, "", 0},
			{NoInfo, "RPT bit set, from 2", Winner, "Assert 10", 177 * s},
			{Winner, "data", Winner, "", 167 * s},
			{Winner, "data, not CouldAssert", Winner, "", 167 * s},
			{Winner, "RPT bit set, from 2", Winner, "Assert 10", 177 * s},
			{Loser, "data", Loser, "", 170 * s},
			{Loser, "data, not CouldAssert", Loser, "", 170 * s},
			{Loser, "RPT bit set, from 2", NoInfo, "", 0},
		},
	}.Check(t)
}

// The rest of Figure 9. The RFC asserts for data only in NoInfo.
func TestTableOfGroupOnly(t *testing.T) {
	machinetest.Table[State, *fixture]{
		Enter:  func(state State) *fixture { return enter(state, true) },
		Events: ownEvents(),
		Cells: []machinetest.Cell[State]{
			{NoInfo, "data", Winner, "Assert 10", 177 * s},
			{NoInfo, "data, not CouldAssert", NoInfo, "", 0},
			{NoInfo, "RPT bit set, from 2", Loser, "lost to 2", 180 * s},
			{Winner, "data", Winner, "Assert 10", 177 * s},
			{Winner, "data, not CouldAssert", Winner, "", 167 * s},
			{Winner, "RPT bit set, from 2", Loser, "lost to 2", 180 * s},
			{Loser, "data", Winner, "Assert 10", 177 * s}, // a route that has truly lost offers it no data
			{Loser, "data, not CouldAssert", Loser, "", 170 * s},
			{Loser, "RPT bit set, from 2", Loser, "lost to 2", 180 * s},
		},
	}.Check(t)
}

func TestMetricsRankByTreeThenPreferenceThenCostThenAddress(t *testing.T) {
	bestFirst := []Metric{
		{wire.Metric{Preference: 1, Cost: 9}, router(1)},
		{wire.Metric{Preference: 2, Cost: 1}, router(3)},
		{wire.Metric{Preference: 2, Cost: 1}, router(2)},
		{wire.Metric{Preference: 2, Cost: 2}, router(9)},
		{wire.Metric{RPT: true}, router(9)},
	}
	for i, a := range bestFirst {
		for j, b := range bestFirst {
			if a.Beats(b) != (i < j) {
				t.Errorf("%+v beats %+v: %v", a, b, a.Beats(b))
			}
		}
	}
}
