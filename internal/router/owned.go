package router

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/journal"
)

const ownedStateVersion = 1

// ownedState lists what we have put in the kernel and could not otherwise tell from other
// programs' work. It is stored, so that a later daemon can remove it however late it comes.
// The interfaces have marks for the programs and the mode too, in case the file is lost.
type ownedState struct {
	Version      int                       `json:"version"`
	Boot         string                    `json:"boot"`
	Programs     []forward.ProgramID       `json:"programs"`
	AllMulticast map[int]bool              `json:"all-multicast"` // by index
	Settings     map[string]rtnl.Ownership `json:"settings"`
	Streams      []forward.StreamMemo      `json:"streams,omitzero"`

	file      *journal.File[ownedState]
	inherited bool // an earlier daemon left it
}

// loadOwnedState returns an empty one with any error, and for a file of another boot.
func loadOwnedState(runDir string) (*ownedState, error) {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	boot := strings.TrimSpace(string(id))
	file := &journal.File[ownedState]{Name: filepath.Join(runDir, "kernel.json")}
	stored, err := file.Load(ownedStateVersion)
	if stored == nil || stored.Boot != boot || stored.AllMulticast == nil {
		return &ownedState{Version: ownedStateVersion, Boot: boot, AllMulticast: map[int]bool{}, file: file}, err
	}
	stored.file = file
	stored.inherited = true
	return stored, nil
}

func (s *ownedState) save() error { return s.file.Save(s) }

// enableAllMulticast makes a card pass every group. A socket could ask for that too,
// but only for as long as the daemon lives.
func (s *ownedState) enableAllMulticast(index int) error {
	changed, err := rtnl.SetAllMulticast(index, true)
	if changed {
		s.AllMulticast[index] = true
		_ = rtnl.SetMark(index, rtnl.MarkAllMulticast) // the file will mostly do
	}
	return err
}

// restoreAllMulticast turns the mode off if it was we who turned it on.
func (s *ownedState) restoreAllMulticast(index int) error {
	if !s.AllMulticast[index] {
		return nil
	}
	delete(s.AllMulticast, index)
	_, err := rtnl.SetAllMulticast(index, false)
	return errors.Join(err, rtnl.ClearMarks(index, func(m rtnl.Mark) bool { return m == rtnl.MarkAllMulticast }))
}
