package router

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/internal/testkit"
)

// records returns a run directory's journal, but for the lease.
func records(t *testing.T, runDir string) map[string]string {
	t.Helper()
	table := map[string]string{}
	testkit.Must(t, journal.Read(filepath.Join(runDir, "journal"), func(key string, value []byte) error {
		table[key] = string(value)
		if len(value) == 0 || key == leaseKey {
			delete(table, key)
		}
		return nil
	}))
	return table
}

func (w *world) expectTakeOver(m mode, routes int) {
	w.t.Helper()
	w.start(m("lan", "other"), true, func() {
		if len(w.forwarded) != routes {
			w.t.Errorf("it took over with %d routes, want %d", len(w.forwarded), routes)
		}
	})
}

func TestLostJournalIsWrittenAgainInSlices(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		w := newBusyWorld(t, m, runDir)
		go w.loop.checkpoint.journal.Run(t.Context())
		want, before := records(t, runDir), w.loop.meter.read().Count
		testkit.Must(t, os.RemoveAll(runDir))
		time.Sleep(3 * time.Second)
		synctest.Wait()
		if got := records(t, runDir); !maps.Equal(got, want) {
			t.Errorf("the %d records differ from the %d that were lost", len(got), len(want))
		}
		if turns := w.loop.meter.read().Count - before; int(turns) < len(want)/timer.Burst {
			t.Errorf("%d records took only %d turns", len(want), turns)
		}
	})
}

func TestChangesDuringARewriteAreKept(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		w := newBusyWorld(t, m, runDir)
		go w.loop.checkpoint.journal.Run(t.Context())
		added := 0
		w.do(func() {
			w.onRefresh = func() { // in each turn
				if !w.loop.checkpoint.rewriting() || added == 10 {
					return
				}
				w.report("other", added, 1)
				added++
				if added == 3 {
					w.loop.configure(m("other"), testLinks(), attached())
				}
			}
		})
		testkit.Must(t, os.RemoveAll(runDir))
		time.Sleep(3 * time.Second)
		w.expect(10, 10)
		w.do(func() { w.loop.stop(false) })
		newWorld(t, runDir).expectTakeOver(m, 10)
	})
}

func TestARestartFinishesTheJournalFirst(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		old := newBusyWorld(t, m, runDir)
		testkit.Must(t, os.RemoveAll(runDir))
		old.do(func() { old.loop.stop(false) })
		newWorld(t, runDir).expectTakeOver(m, many)
	})
}

func TestADamagedRecordCostsOnlyItsChannel(t *testing.T) {
	inEachMode(t, func(t *testing.T, m mode) {
		runDir := t.TempDir()
		old := newBusyWorld(t, m, runDir)
		old.do(func() { old.loop.stop(false) })
		name := filepath.Join(runDir, "journal.new")
		text, err := os.ReadFile(name)
		testkit.Must(t, err)
		text = bytes.ReplaceAll(text, []byte("group 232.1.0.7 lan\t{"), []byte("group 232.1.0.7 lan\t?"))
		text = append(text, "noise\nlease\tx\nIPv4 route 232.1.0.8 nonsense\t{}\n"...)
		testkit.Must(t, os.WriteFile(name, text, 0o600))
		newWorld(t, runDir).expectTakeOver(m, many-1)
	})
}
