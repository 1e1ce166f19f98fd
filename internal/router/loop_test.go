package router

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

func TestStopWithdrawsEveryChannel(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		w := newBusyWorld(t, m, t.TempDir())
		w.do(func() { w.loop.stop(true) })
		w.expect(many, 0)
	})
}

func TestStopForARestartSendsNothingAndEndsEveryAccountingRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newBusyWorld(t, asPIMRouter, t.TempDir())
		w.sent = 0
		w.do(func() { w.loop.stop(false) })
		w.expect(many, many)
		if w.sent != 0 || w.usageEnded != many {
			t.Errorf("it sent %d packets, and ended %d of %d records", w.sent, w.usageEnded, many)
		}
	})
}

func TestAConfigurationIsAppliedWhenItsLastSliceIsOut(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		w := newBusyWorld(t, m, t.TempDir())
		w.onRefresh = func() { time.Sleep(time.Millisecond) } // so that this goroutine runs between any two slices
		<-w.configure(m("other"))
		if len(w.forwarded) > 0 || len(w.requested) > 0 {
			t.Errorf("%d channels are still forwarded, and %d requested", len(w.forwarded), len(w.requested))
		}
	})
}

func TestASetDoesNotWaitForEverUnderChurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, t.TempDir())
		w.start(asProxy("lan"), false, func() {})
		w.do(func() {
			w.pathsBusy = true
			w.onRefresh = func() { time.Sleep(100 * time.Millisecond) }
		})
		waitFor := func(config Config) time.Duration {
			applied := w.configure(config)
			began := time.Now()
			awaitApplied(applied, nil, maxApplyTime)
			return time.Since(began)
		}
		if waited := waitFor(asProxy("lan", "other")); waited != maxApplyTime {
			t.Errorf("new settings waited %v", waited)
		}
		if waited := waitFor(asProxy("lan", "other")); waited != 0 {
			t.Errorf("the same settings waited %v", waited)
		}
	})
}

func TestPacketsAreServedBetweenSlices(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		w := newBusyWorld(t, m, t.TempDir())
		updates := 0
		left := 0 // of the old channels, when the new one was in place
		w.onUpdate = func() {
			updates++
			if updates == 1 {
				w.report("other", many, 1)
			}
			if w.forwarded[channel(many)] {
				left = max(left, len(w.forwarded)-1)
			}
		}
		<-w.configure(m("other"))
		w.expect(1, 1)
		if left < many/2 {
			t.Errorf("the report waited until %d of %d channels were left to remove", left, many)
		}
	})
}

func TestTakeOverComesAfterEveryRouteAndBeforeAnyPacket(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		old := newBusyWorld(t, m, runDir)
		old.do(func() { old.loop.stop(false) })

		w := newWorld(t, runDir)
		w.onRefresh = func() { time.Sleep(time.Minute) } // longer than the hosts have to answer
		tookOver := false
		w.start(m("lan", "other"), true, func() {
			tookOver = true
			w.onRefresh = nil
			if len(w.forwarded) != many || w.sent > 0 {
				t.Errorf("it took over with %d of %d routes, after %d packets", len(w.forwarded), many, w.sent)
			}
		})
		time.Sleep(5 * time.Second)
		w.expect(many, many)
		if turns := w.loop.meter.read(); !tookOver || turns.Slow > 0 {
			t.Errorf("took over: %v; the turns: %+v", tookOver, turns)
		}
	})
}

func TestTakeOverWaitsForStaticChannels(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		config := m("lan")
		links := config.Families[inet.IPv4].Membership
		lan := links["lan"]
		for n := range many {
			lan.Static = append(lan.Static, channel(n))
		}
		links["lan"] = lan
		w := newWorld(t, t.TempDir())
		installed := 0
		w.start(config, false, func() { installed = len(w.forwarded) })
		if installed != many {
			t.Errorf("it took over with %d of %d routes", installed, many)
		}
	})
}

func TestTurnsAreMeasured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, t.TempDir())
		w.start(asProxy("lan"), false, func() {})
		synctest.Wait()
		before := w.loop.meter.read()
		for _, took := range []time.Duration{slowTurn, 3 * slowTurn, 2 * slowTurn} {
			w.do(func() { time.Sleep(took) })
		}
		synctest.Wait()
		if got := w.loop.meter.read(); got.Count < before.Count+3 || got.Slow != 2 || got.Longest != 3*slowTurn {
			t.Errorf("got %+v", got)
		}
		w.loop.meter.resetLongest()
		w.do(func() { time.Sleep(time.Millisecond) })
		if got := w.loop.meter.read(); got.Slow != 2 || got.Longest != time.Millisecond {
			t.Errorf("after a reset, got %+v", got)
		}
	})
}
