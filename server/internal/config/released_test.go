package config_test

import (
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/config"
)

func TestReleasedConfigurationOpensWhole(t *testing.T) {
	pending := 0
	released.EachStored(t, "config.json", func(t *testing.T, file string) {
		saved, err := config.Load(filepath.Dir(file))
		testkit.Must(t, err)
		_, err = config.Convert(saved.Tree)
		testkit.Must(t, err)
		if saved.Pending != nil {
			pending++
			_, err = config.Convert(saved.RolledBack().Tree)
			testkit.Must(t, err)
		}

		dir := t.TempDir()
		testkit.Must(t, saved.Save(dir))
		released.WantWholeFile(t, file, filepath.Join(dir, "config.json"))
	})
	if pending == 0 {
		t.Error("no stored configuration has a pending commit")
	}
}
