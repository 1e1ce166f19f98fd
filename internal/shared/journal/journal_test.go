package journal_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func read(name string) (map[string]string, error) {
	table := map[string]string{}
	return table, journal.Read(name, func(key string, value []byte) error {
		table[key] = string(value)
		if len(value) == 0 {
			delete(table, key)
		}
		return nil
	})
}

func TestWhatWasFlushedIsReadBackAndTheFilesStaySmall(t *testing.T) {
	dir := t.TempDir()
	name := filepath.Join(dir, "journal")
	rapid.Check(t, func(t *rapid.T) {
		j, want := journal.New(name), map[string]string{} // over the files of the last case
		defer j.Close()
		for step := range rapid.IntRange(1, 40).Draw(t, "steps") {
			key := fmt.Sprint("key ", rapid.IntRange(0, 3).Draw(t, "key"))
			want[key] = strings.Repeat(fmt.Sprint(step%10), rapid.SampledFrom([]int{0, 70_000, 70_000, 70_001}).Draw(t, "size"))
			if want[key] == "" {
				delete(want, key)
			}
			j.Put([]byte(key), []byte(want[key]))
			if j.Flush() != nil || j.Compact() != nil {
				t.Fatal("cannot write")
			}
		}
		if got, err := read(name); err != nil || !maps.Equal(got, want) {
			t.Fatalf("got %d keys and %v, want %d", len(got), err, len(want))
		}
		var size int64
		files, _ := os.ReadDir(dir)
		for _, file := range files {
			info, _ := file.Info()
			size += info.Size()
		}
		if size > 2*4*70_100+256<<10 {
			t.Fatalf("the files hold %d octets", size)
		}
	})
}

func TestLargeFlushIsWholeAndTheFirstReplacesNothingEarly(t *testing.T) {
	const records = 20_000
	name := filepath.Join(t.TempDir(), "journal")
	fill := func(j *journal.Journal, value string) {
		for n := range records {
			j.Put(fmt.Append(nil, n), []byte(value))
		}
	}
	expect := func(value string) {
		t.Helper()
		got, err := read(name)
		testkit.Must(t, err)
		maps.DeleteFunc(got, func(_, v string) bool { return v != value })
		if len(got) != records {
			t.Fatalf("%d records say %q, want %d", len(got), value, records)
		}
	}
	old, next := journal.New(name), journal.New(name)
	for _, value := range []string{"first", "second"} {
		fill(old, value)
		testkit.Must(t, old.Flush())
		expect(value)
	}
	testkit.Must(t, old.Close())
	fill(next, "third")
	expect("second")
	testkit.Must(t, errors.Join(next.Compact(), next.Flush(), next.Close()))
	expect("third")
}

func TestTornLineIsSkippedAndAnotherVersionRefused(t *testing.T) {
	name := filepath.Join(t.TempDir(), "journal")
	testkit.Must(t, os.WriteFile(name, []byte("coppice-journal 1\na\t1\nb\t2\n"), 0o600))
	testkit.Must(t, os.WriteFile(name+".new", []byte("coppice-journal 1\nb\t\na\t3"), 0o600))
	if got, err := read(name); err != nil || !maps.Equal(got, map[string]string{"a": "1"}) {
		t.Errorf("got %v, %v", got, err)
	}
	testkit.Must(t, os.WriteFile(name, []byte("coppice-journal 2\n"), 0o600))
	if _, err := read(name); err == nil || !strings.Contains(err.Error(), "coppice-journal 2") {
		t.Errorf("got %v", err)
	}
}
