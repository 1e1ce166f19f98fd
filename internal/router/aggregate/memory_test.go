package aggregate

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
)

// A file of version 1, as the first release wrote it, must always open whole.
func TestMemoryOfVersion1(t *testing.T) {
	const file = "testdata/version1/aggregates.json"
	old, next := memory{file: journal.File[memoryForm]{Name: file}}, memory{file: journal.File[memoryForm]{Name: filepath.Join(t.TempDir(), "aggregates.json")}}
	testkit.Must(t, old.load())
	states := map[string]*State{}
	for name, memo := range old.take() {
		states[name] = &State{}
		states[name].Memo = memo
	}
	next.flaps = old.flaps
	testkit.Must(t, next.save(states))
	got, _ := os.ReadFile(next.file.Name)
	if want, _ := os.ReadFile(file); len(want) == 0 || string(got) != string(want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
