package accounting_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

type books struct {
	*accounting.Ledger

	t      *testing.T
	totals map[accounting.Key]*accounting.Totals
	health accounting.Health
}

func (b *books) SetTotals(key accounting.Key, totals *accounting.Totals) { b.totals[key] = totals }
func (b *books) SetHealth(health accounting.Health)                      { b.health = health }

func open(t *testing.T, dir string) *books {
	t.Helper()
	b := &books{t: t, totals: map[accounting.Key]*accounting.Totals{}}
	b.Ledger = accounting.Open(dir, b, slog.New(slog.DiscardHandler))
	return b
}

// write does what a running ledger would have done by now.
func (b *books) write() error {
	ctx, cancel := context.WithCancel(b.t.Context())
	cancel()
	return b.Run(ctx, slog.New(slog.DiscardHandler))
}

func spell(lhr byte, start, end int64, octets uint64) accounting.Record {
	key := accounting.Key{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("232.1.1.1"), LHR: netip.AddrFrom4([4]byte{192, 0, 2, lhr})}
	return accounting.Record{Key: key, Start: time.Unix(start, 0).UTC(), End: time.Unix(end, 0).UTC(), Octets: octets}
}

func stored(t *testing.T, dir string) string {
	t.Helper()
	var all []string
	damaged, err := accounting.Read(dir, func(r accounting.Record) {
		all = append(all, fmt.Sprint(r.LHR.As4()[3], ":", r.Octets, map[bool]string{true: "?"}[r.Interrupted]))
	})
	testkit.Must(t, err)
	return fmt.Sprint(all, damaged)
}

func TestACrashLeavesEachSpellOnce(t *testing.T) {
	dir := t.TempDir()
	b := open(t, dir)
	b.Note(spell(1, 0, 60, 100), false)
	b.Note(spell(2, 0, 60, 200), false)
	testkit.Must(t, b.write())
	checkpoint, err := os.ReadFile(filepath.Join(dir, "accounting-open.jsonl"))
	testkit.Must(t, err)
	b.Note(spell(1, 3600, 3670, 150), true) // the clock has been set meanwhile
	testkit.Must(t, b.write())

	// The crash comes between the two files, in the middle of a further line.
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "accounting-open.jsonl"), checkpoint, 0o600))
	log, err := os.OpenFile(filepath.Join(dir, "accounting.jsonl"), os.O_APPEND|os.O_WRONLY, 0)
	testkit.Must(t, err)
	fmt.Fprint(log, `{"version":1,"sou`)
	testkit.Must(t, log.Close())
	for range 2 {
		b = open(t, dir)
		testkit.Must(t, b.write())
		if got, totals := stored(t, dir), *b.totals[spell(1, 0, 0, 0).Key]; got != "[1:150 2:200?] 1" || totals != (accounting.Totals{Records: 1, Time: 70 * time.Second, Octets: 150}) {
			t.Fatalf("got %s and %+v", got, totals)
		}
	}
}

func TestRotationKeepsTheNewest(t *testing.T) {
	dir := t.TempDir()
	b := open(t, dir)
	b.Configure(accounting.Config{FileSize: 300, Files: 3})
	for n := range uint64(9) {
		b.Note(spell(1, 0, 1, n), true)
		testkit.Must(t, b.write())
	}
	if files, _ := os.ReadDir(dir); stored(t, dir) != "[1:4 1:5 1:6 1:7 1:8] 0" || len(files) != 3 {
		t.Errorf("got %s in %v", stored(t, dir), files)
	}
}

func TestRecordsWaitForAFullDisk(t *testing.T) {
	dir := t.TempDir()
	b, log := open(t, dir), filepath.Join(dir, "accounting.jsonl")
	testkit.Must(t, os.Symlink("/dev/full", log))
	b.Note(spell(1, 0, 1, 7), true)
	if err := b.write(); err == nil || b.health.Waiting != 1 {
		t.Fatalf("got %v and %+v", err, b.health)
	}
	testkit.Must(t, os.Remove(log))
	testkit.Must(t, b.write())
	if stored(t, dir) != "[1:7] 0" || b.health != (accounting.Health{Written: 1}) {
		t.Errorf("got %s and %+v", stored(t, dir), b.health)
	}
}

// A line of version 1, as the first release wrote it, must always be read whole.
func TestVersion1ExportsAsInertCSV(t *testing.T) {
	dir := t.TempDir()
	const line = `{"version":1,"source":"::","group":"ff0e::1","lhr":"fd00::7","interface":"=A1,\"x\";@b","start":"2026-12-22T10:00:00Z",` +
		`"end":"2026-12-22T10:01:00.5Z","octets":18446744073709551615,"interrupted":true}` + "\n"
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "accounting.jsonl"), []byte(line), 0o600))
	var out strings.Builder
	_, err := accounting.WriteCSV(&out, dir, "")
	const want = "source,group,lhr,interface,start,end,seconds,octets,interrupted\n" +
		`::,ff0e::1,fd00::7,"'=A1,""x"";'@b",2026-12-22T10:00:00Z,2026-12-22T10:01:00.5Z,60.500,18446744073709551615,true` + "\n"
	if out.String() != want || err != nil {
		t.Errorf("got %v and\n%s", err, &out)
	}
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "accounting.jsonl"), []byte(`{"version":2,"octets":"many"}`), 0o600))
	if _, err := accounting.WriteCSV(&out, dir, ""); !strings.Contains(fmt.Sprint(err), "version 2") {
		t.Error("got", err)
	}
}
