package df

import (
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const (
	ms = time.Millisecond

	opLow, opHigh   = 75 * ms, 300 * ms
	hello, holdTime = 30_000 * ms, 105_000 * ms
)

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

// The fixture is router 1, with a cost of 10.
type fixture struct {
	machinetest.Recorder
	*Election

	gone netip.Addr
}

func (f *fixture) IsNeighbor(a netip.Addr) bool { return a != f.gone }
func (f *fixture) HasNeighbors() bool           { return true }
func (f *fixture) Passive() bool                { return false }
func (f *fixture) HelloInterval() time.Duration { return hello }
func (f *fixture) HelloHoldTime() time.Duration { return holdTime }

func (f *fixture) SendElection(m wire.Election) {
	name := map[wire.Step]string{wire.Offer: "Offer", wire.Winner: "Winner", wire.Backoff: "Backoff", wire.Pass: "Pass"}[m.Step]
	if m.Target.IsValid() {
		f.Do("%s for %d", name, m.Target.As4()[3])
	} else {
		f.Do("%s", name)
	}
}

func (f *fixture) dfChanged() {
	if f.DF().IsValid() {
		f.Do("DF %d", f.DF().As4()[3])
	} else {
		f.Do("no DF")
	}
}

func (f *fixture) setMetric(m wire.Metric) { f.Update(assert.Metric{Metric: m, Addr: router(1)}) }

// from returns the event of a message from router 3. Its metric is the target's, if it has one.
func from(step wire.Step, target byte, cost uint32) func(*fixture) {
	m := wire.Election{Step: step, Metric: wire.Metric{Cost: cost}, Interval: BackoffPeriod}
	if target != 0 {
		m.Target, m.TargetMetric, m.Metric = router(target), m.Metric, wire.Metric{Cost: 50}
	}
	return func(f *fixture) { f.Receive(router(3), m) }
}

// enter has router 2, with a cost of 5, be the DF in Lose and the best offer in Backoff.
// Then 10 ms pass.
func enter(state State) *fixture {
	f := &fixture{}
	f.Election = New(f.Clock(), f, router(99), f.dfChanged)
	f.setMetric(wire.Metric{Cost: 10})
	switch state {
	case Lose:
		f.Receive(router(2), wire.Election{Step: wire.Winner, Metric: wire.Metric{Cost: 5}})
	case Win, Backoff:
		f.Run((Robustness+1)*opLow + time.Microsecond)
	case Offer:
	}
	if state == Backoff {
		f.Receive(router(2), wire.Election{Step: wire.Offer, Metric: wire.Metric{Cost: 5}})
	}
	f.Run(10 * ms)
	return f
}

// RFC 5015, Figure 3. Where the RFC stops the timer, it runs for a Hello period in Win and
// for a hold time in Lose. A Pass for us that we cannot take leaves no DF, not its sender.
func TestTable(t *testing.T) {
	machinetest.Table[State, *fixture]{
		Enter: enter,
		Events: map[string]func(*fixture){
			"better Winner":  from(wire.Winner, 0, 1),
			"better Pass":    from(wire.Pass, 4, 1),
			"better Backoff": from(wire.Backoff, 4, 1),
			"better Offer":   from(wire.Offer, 0, 1),
			"Backoff for us": from(wire.Backoff, 1, 10),
			"Pass for us":    from(wire.Pass, 1, 10),
			"worse Winner":   from(wire.Winner, 0, 20),
			"worse Pass":     from(wire.Pass, 4, 20),
			"worse Backoff":  from(wire.Backoff, 4, 20),
			"worse Offer":    from(wire.Offer, 0, 20),
			"timer's end":    func(f *fixture) { f.Run(f.Timer() + time.Microsecond) },
			"metric worse":   func(f *fixture) { f.setMetric(wire.Metric{Cost: 11}) },
			"metric best":    func(f *fixture) { f.setMetric(wire.Metric{Cost: 1}) },
			"path lost":      func(f *fixture) { f.setMetric(NoPath()) },
			"router 2 fails": func(f *fixture) { f.gone = router(2); f.setMetric(wire.Metric{Cost: 10}) },
		},
		Cells: []machinetest.Cell[State]{
			{Offer, "better Winner", Lose, "DF 3", holdTime},
			{Offer, "better Pass", Lose, "DF 4", holdTime},
			{Offer, "better Backoff", Offer, "DF 3", BackoffPeriod + opLow},
			{Offer, "better Offer", Offer, "", opHigh},
			{Offer, "Backoff for us", Offer, "DF 3", BackoffPeriod + opLow},
			{Offer, "Pass for us", Win, "DF 1", hello},
			{Offer, "worse Winner", Offer, "DF 3", opLow},
			{Offer, "worse Pass", Offer, "DF 4", opLow},
			{Offer, "worse Backoff", Offer, "DF 3", opLow},
			{Offer, "worse Offer", Offer, "", opLow - 10*ms},
			{Offer, "timer's end", Offer, "Offer", opLow},
			{Offer, "metric worse", Offer, "", opLow},
			{Offer, "metric best", Offer, "", opLow},
			{Offer, "path lost", Offer, "", opLow},
			{Offer, "router 2 fails", Offer, "", opLow - 10*ms},

			{Lose, "better Winner", Lose, "DF 3", holdTime},
			{Lose, "better Pass", Lose, "DF 4", holdTime},
			{Lose, "better Backoff", Lose, "DF 3", holdTime},
			{Lose, "better Offer", Offer, "", opHigh},
			{Lose, "Backoff for us", Offer, "DF 3", opLow},
			{Lose, "Pass for us", Offer, "no DF", opLow},
			{Lose, "worse Winner", Offer, "DF 3", opLow},
			{Lose, "worse Pass", Offer, "DF 4", opLow},
			{Lose, "worse Backoff", Offer, "DF 3", opLow},
			{Lose, "worse Offer", Offer, "", opLow},
			{Lose, "timer's end", Offer, "", opLow},
			{Lose, "metric worse", Lose, "", holdTime - 10*ms},
			{Lose, "metric best", Offer, "", opLow},
			{Lose, "path lost", Lose, "", holdTime - 10*ms},
			{Lose, "router 2 fails", Offer, "no DF", opLow},

			{Win, "better Winner", Lose, "DF 3", holdTime},
			{Win, "better Pass", Lose, "DF 4", holdTime},
			{Win, "better Backoff", Lose, "DF 3", holdTime},
			{Win, "better Offer", Backoff, "Backoff for 3", BackoffPeriod},
			{Win, "Backoff for us", Offer, "DF 3", opLow},
			{Win, "Pass for us", Offer, "no DF", opLow},
			{Win, "worse Winner", Offer, "DF 3", opLow},
			{Win, "worse Pass", Offer, "DF 4", opLow},
			{Win, "worse Backoff", Offer, "DF 3", opLow},
			{Win, "worse Offer", Win, "Winner", hello},
			{Win, "timer's end", Win, "Winner", hello},
			{Win, "metric worse", Win, "Winner", opLow},
			{Win, "metric best", Win, "Winner", opLow},
			{Win, "path lost", Offer, "no DF", opLow},
			{Win, "router 2 fails", Win, "", hello - 10*ms},

			{Backoff, "better Winner", Lose, "DF 3", holdTime},
			{Backoff, "better Pass", Lose, "DF 4", holdTime},
			{Backoff, "better Backoff", Lose, "DF 3", holdTime},
			{Backoff, "better Offer", Backoff, "Backoff for 3", BackoffPeriod},
			{Backoff, "Backoff for us", Offer, "DF 3", opLow},
			{Backoff, "Pass for us", Offer, "no DF", opLow},
			{Backoff, "worse Winner", Offer, "DF 3", opLow},
			{Backoff, "worse Pass", Offer, "DF 4", opLow},
			{Backoff, "worse Backoff", Offer, "DF 3", opLow},
			{Backoff, "worse Offer", Win, "Winner", hello},
			{Backoff, "timer's end", Lose, "Pass for 2; DF 2", holdTime},
			{Backoff, "metric worse", Backoff, "", BackoffPeriod - 10*ms},
			{Backoff, "metric best", Win, "Winner", hello},
			{Backoff, "path lost", Offer, "no DF", opLow},
			{Backoff, "router 2 fails", Win, "Winner", hello},
		},
	}.Check(t)
}

// These are the cells that depend on the message count.
func TestMessagesAreSentRobustnessTimes(t *testing.T) {
	for _, c := range []struct {
		from   State
		metric wire.Metric
		to     State
		want   string
	}{
		{Offer, wire.Metric{Cost: 10}, Win, "Offer; Offer; Offer; DF 1; Winner"},
		{Offer, NoPath(), Lose, "Offer; Offer; Offer"},
		{Win, wire.Metric{Cost: 11}, Win, "Winner; Winner; Winner"},
	} {
		f := enter(c.from)
		f.Actions()
		f.setMetric(c.metric)
		f.Run(time.Second)
		if got := f.Actions(); got != c.want || f.State() != c.to {
			t.Errorf("%+v: got %q, and the state %v", c, got, f.State())
		}
	}
}
