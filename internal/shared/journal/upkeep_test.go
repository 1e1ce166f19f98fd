package journal_test

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
)

// edit changes a file in place.
func edit(name string, change func([]byte) []byte) error {
	text, err := os.ReadFile(name)
	return errors.Join(err, os.WriteFile(name, change(text), 0o600))
}

func flip(b []byte) []byte {
	b[len(b)-2] ^= 1
	return b
}

var harms = map[string]func(name string) error{
	"deleted":           os.Remove,
	"directory deleted": func(name string) error { return os.RemoveAll(filepath.Dir(name)) },
	"emptied":           func(name string) error { return os.Truncate(name, 0) },
	"one bit changed":   func(name string) error { return edit(name, flip) },
	"added to":          func(name string) error { return edit(name, func(b []byte) []byte { return append(b, "a\t9\n"...) }) },
}

func TestDamagedFilesAreWrittenAgain(t *testing.T) {
	for harm, do := range harms {
		for _, suffix := range []string{"", ".new"} {
			t.Run(harm+suffix, func(t *testing.T) {
				name := filepath.Join(t.TempDir(), "journal")
				j := journal.New(name)
				defer j.Close()
				var fault error
				j.Report = func(err error) { fault = err }
				put := func(key, value string) {
					j.Put([]byte(key), []byte(value))
					testkit.Must(t, j.Flush())
				}
				put("a", "1")
				put("b", "2")
				j.Mend()
				if j.Restart() || fault != nil {
					t.Fatal("whole files have the fault", fault)
				}

				testkit.Must(t, do(name+suffix))
				put("c", "3")
				j.Mend()
				if !j.Restart() {
					t.Fatal("it was not noticed")
				}
				put("a", "1")
				if got, _ := read(name); len(got) > 0 || fault == nil {
					t.Errorf("meanwhile the table is %v, and the fault %v", got, fault)
				}
				put("b", "2")
				j.Complete()
				put("c", "3")
				j.Mend()
				if got, err := read(name); err != nil || fault != nil || !maps.Equal(got, map[string]string{"a": "1", "b": "2", "c": "3"}) {
					t.Errorf("got %v and %v, with the fault %v", got, err, fault)
				}
			})
		}
	}
}

func TestLargeFilesAreCheckedInPartsAndCompactionHidesNoDamage(t *testing.T) {
	for _, compact := range []bool{false, true} {
		name := filepath.Join(t.TempDir(), "journal")
		j := journal.New(name)
		for range 10 {
			j.Put([]byte("key"), bytes.Repeat([]byte("x"), 1<<20))
			testkit.Must(t, j.Flush())
		}
		testkit.Must(t, edit(name+".new", flip))
		checks := 0
		if compact && j.Compact() == nil {
			t.Error("the damage was copied")
		}
		for ; checks < 10 && !j.Restart(); checks++ {
			j.Mend()
		}
		if want := map[bool]int{false: 3, true: 1}[compact]; checks != want {
			t.Errorf("it took %d checks, want %d", checks, want)
		}
		testkit.Must(t, j.Close())
	}
}

func TestARestartThatFailsIsTriedAgain(t *testing.T) {
	name := filepath.Join(t.TempDir(), "journal")
	j := journal.New(name)
	defer j.Close()
	for range 2 {
		testkit.Must(t, os.Mkdir(name+".tmp", 0o700)) // the draft cannot be written
		j.Put([]byte("lost"), []byte("1"))
		if j.Flush() == nil || j.Restarting() {
			t.Fatal("the write did not fail")
		}
		j.Mend()
		if !j.Restart() {
			t.Fatal("it cannot restart")
		}
	}
	j.Put([]byte("a"), []byte("1"))
	j.Complete()
	testkit.Must(t, j.Flush())
	if got, err := read(name); err != nil || !maps.Equal(got, map[string]string{"a": "1"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestLinesAfterADamagedOneAreRead(t *testing.T) {
	name := filepath.Join(t.TempDir(), "journal")
	testkit.Must(t, os.WriteFile(name, []byte("copp\x00\x00\na\t1\na\nb\t2\n"), 0o600))
	if got, err := read(name); !errors.Is(err, journal.ErrDamaged) || !maps.Equal(got, map[string]string{"a": "1", "b": "2"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestSavingTheSameFormMendsItsFile(t *testing.T) {
	type form struct {
		Version int `json:"version"`
	}
	file := journal.File[form]{Name: filepath.Join(t.TempDir(), "run", "form.json")}
	save := func() os.FileInfo {
		testkit.Must(t, file.Save(&form{1}))
		info, err := os.Stat(file.Name)
		testkit.Must(t, err)
		return info
	}
	if first := save(); !os.SameFile(first, save()) {
		t.Error("a file that was right was replaced")
	}
	for harm, do := range harms {
		testkit.Must(t, do(file.Name))
		save()
		if got, err := file.Load(1); got == nil {
			t.Errorf("%s: got %v", harm, err)
		}
	}
}
