package accounting_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

func contentOf(t *testing.T, file string) []byte {
	t.Helper()
	text, err := os.ReadFile(file)
	testkit.Must(t, err)
	return text
}

// A storedSpell tells one record from all others.
type storedSpell struct {
	accounting.Key

	Start string `json:"start"`
}

func spellOf(t *testing.T, line []byte) (s storedSpell) {
	t.Helper()
	testkit.Must(t, json.Unmarshal(line, &s))
	return s
}

// The daemon was killed, so its open records become finished ones, marked as interrupted.
func TestReleasedRecordsOpenWhole(t *testing.T) {
	released.EachStored(t, "accounting.jsonl", func(t *testing.T, file string) {
		dir := t.TempDir()
		testkit.Must(t, os.CopyFS(dir, os.DirFS(filepath.Dir(file))))
		testkit.Must(t, open(t, dir).write())
		var records []accounting.Record
		damaged, err := accounting.Read(dir, func(r accounting.Record) { records = append(records, r) })
		testkit.Must(t, err)

		finished := slices.Collect(bytes.Lines(contentOf(t, file)))
		unfinished := slices.Collect(bytes.Lines(contentOf(t, filepath.Join(filepath.Dir(file), "accounting-open.jsonl"))))
		// A record that ended after the last checkpoint is in both files.
		unfinished = slices.DeleteFunc(unfinished, func(line []byte) bool {
			return slices.ContainsFunc(finished, func(other []byte) bool { return spellOf(t, other) == spellOf(t, line) })
		})
		if damaged > 0 || len(records) != len(finished)+len(unfinished) {
			t.Fatalf("%d finished and %d open records became %d, and %d damaged lines", len(finished), len(unfinished), len(records), damaged)
		}
		for n, line := range finished {
			wantRecord(t, line, records[n])
		}
		interrupted := records[len(finished):]
		for _, line := range unfinished {
			key := spellOf(t, line).Key
			at := slices.IndexFunc(interrupted, func(r accounting.Record) bool { return r.Key == key && r.Interrupted })
			if at < 0 {
				t.Fatalf("there is no interrupted record for %s", line)
			}
			wantRecord(t, line, interrupted[at])
		}
	})
}

func wantRecord(t *testing.T, stored []byte, r accounting.Record) {
	t.Helper()
	today, err := json.Marshal(r)
	testkit.Must(t, err)
	released.WantWhole(t, "record", stored, today)
}

// records.csv is what the release exported from the same files. Columns may be added at the end.
func TestReleasedRecordsExportAsTheyDid(t *testing.T) {
	released.EachStored(t, "records.csv", func(t *testing.T, file string) {
		want, err := csv.NewReader(bytes.NewReader(contentOf(t, file))).ReadAll()
		testkit.Must(t, err)
		var exported bytes.Buffer
		_, err = accounting.WriteCSV(&exported, filepath.Dir(file), "")
		testkit.Must(t, err)
		got, err := csv.NewReader(&exported).ReadAll()
		testkit.Must(t, err)
		startsWith := func(row, old []string) bool { return len(row) >= len(old) && slices.Equal(row[:len(old)], old) }
		if !slices.EqualFunc(got, want, startsWith) {
			t.Errorf("got  %q\nwant %q", got, want)
		}
	})
}
