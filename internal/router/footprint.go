package router

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/journal"
)

const footprintVersion = 1

// A footprint is what we have put in the kernel and could not tell from other
// people's. It lets a later daemon take that away, however late it comes.
type footprint struct {
	Version      int                       `json:"version"`
	Boot         string                    `json:"boot"`
	Programs     []forward.ProgramID       `json:"programs"`
	AllMulticast map[int]bool              `json:"all-multicast"` // by index
	Settings     map[string]rtnl.Ownership `json:"settings"`

	file  *journal.File[footprint]
	found bool // an earlier daemon left it
}

// loadFootprint returns an empty one with any error, and for a file of another boot.
func loadFootprint(runDir string) (*footprint, error) {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	file := &journal.File[footprint]{Name: filepath.Join(runDir, "kernel.json")}
	fresh := &footprint{Version: footprintVersion, Boot: strings.TrimSpace(string(boot)), AllMulticast: map[int]bool{}, file: file}
	found, err := file.Load(footprintVersion)
	if found == nil || found.Boot != fresh.Boot || found.AllMulticast == nil {
		return fresh, err
	}
	found.file, found.found = file, true
	return found, nil
}

func (f *footprint) save() error { return f.file.Save(f) }

// setAllMulticast makes a card pass every group, or undoes that if it was our doing.
// A socket could ask for it too, but only for as long as the daemon lives.
func (f *footprint) setAllMulticast(index int, on bool) error {
	if !on && !f.AllMulticast[index] {
		return nil
	}
	changed, err := rtnl.SetAllMulticast(index, on)
	if !on {
		delete(f.AllMulticast, index)
	} else if changed {
		f.AllMulticast[index] = true
	}
	return err
}
