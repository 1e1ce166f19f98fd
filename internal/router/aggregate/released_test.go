package aggregate

import (
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestReleasedMemoryOpensWhole(t *testing.T) {
	released.EachStored(t, "aggregates.json", func(t *testing.T, file string) {
		var m memory
		m.file.Name = file
		testkit.Must(t, m.load())
		states := map[string]*State{}
		for name, memo := range m.take() {
			states[name] = &State{}
			states[name].Memo = memo
		}

		m.file.Name = filepath.Join(t.TempDir(), "aggregates.json")
		testkit.Must(t, m.save(states))
		released.WantWholeFile(t, file, m.file.Name)
	})
}
