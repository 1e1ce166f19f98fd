package router

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestReleasedOwnedStateOpensWholeInItsOwnBoot(t *testing.T) {
	released.EachStored(t, "kernel.json", func(t *testing.T, file string) {
		text, err := os.ReadFile(file)
		testkit.Must(t, err)
		var stored struct {
			Boot string `json:"boot"`
		}
		testkit.Must(t, json.Unmarshal(text, &stored))
		dir := t.TempDir()
		fresh, err := loadOwnedState(dir)
		testkit.Must(t, err)
		name := filepath.Join(dir, "kernel.json")
		loadAsOf := func(boot string) (*ownedState, []byte) {
			text := []byte(strings.Replace(string(text), stored.Boot, boot, 1))
			testkit.Must(t, os.WriteFile(name, text, 0o600))
			f, err := loadOwnedState(dir)
			testkit.Must(t, err)
			return f, text
		}

		if f, _ := loadAsOf("an earlier one"); f.inherited || len(f.Programs) > 0 {
			t.Errorf("from an earlier boot, it took over %+v", f)
		}

		f, was := loadAsOf(fresh.Boot)
		if !f.inherited {
			t.Fatal("it was not taken over")
		}
		testkit.Must(t, os.Remove(name))
		testkit.Must(t, f.save())
		is, err := os.ReadFile(name)
		testkit.Must(t, err)
		released.WantWhole(t, "kernel.json", was, is)
	})
}
