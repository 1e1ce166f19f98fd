package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/google/renameio/v2"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/journal"
)

const (
	savedName    = "config.json"
	savedVersion = 1
	maxSaved     = 64 << 20
)

// ErrTooLarge refuses a configuration that has grown without bound.
var ErrTooLarge = fmt.Errorf("the configuration would exceed %d MiB", maxSaved>>20)

// Saved is the running configuration, as the state directory keeps it.
type Saved struct {
	Tree *tree.Node
	// File is that of the configuration file when it was last loaded.
	File Fingerprint
	// Pending is nil unless Tree awaits confirmation.
	Pending *PendingCommit
}

// A PendingCommit is a change that is rolled back unless it is confirmed by its deadline.
type PendingCommit struct {
	ID       string        `json:"id"`
	Deadline time.Time     `json:"deadline"`
	Duration time.Duration `json:"nanoseconds"`
	Before   *tree.Node    `json:"-"`
}

// RolledBack returns the configuration from before the pending commit.
func (s Saved) RolledBack() Saved { return Saved{Tree: s.Pending.Before, File: s.File} }

type savedForm struct {
	Fingerprint

	Version int             `json:"version"`
	Config  json.RawMessage `json:"config"`
	Pending *PendingCommit  `json:"trial,omitempty"`
	Before  json.RawMessage `json:"before-trial,omitempty"`
}

// SavedPath returns the name of the saved file in a state directory.
func SavedPath(dir string) string { return filepath.Join(dir, savedName) }

// Load returns what a state directory holds, or nil if it is new.
func Load(dir string) (*Saved, error) {
	name := SavedPath(dir)
	text, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // nothing saved is no failure
	} else if err != nil {
		return nil, err
	}
	saved, err := decodeSaved(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return saved, nil
}

func decodeSaved(text []byte) (*Saved, error) {
	var form savedForm
	if err := journal.Decode(text, savedVersion, &form); err != nil {
		return nil, err
	}
	root, err := tree.ParseConfig(form.Config)
	if err == nil && form.Pending != nil {
		form.Pending.Before, err = tree.ParseConfig(form.Before)
	}
	return &Saved{Tree: root, File: form.Fingerprint, Pending: form.Pending}, err
}

var draftName = regexp.MustCompile(`^\.(config|replaced-\d+)\.json\d*$`)

// RemoveDrafts removes what a crash left of a configuration that was being saved.
func RemoveDrafts(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if draftName.MatchString(e.Name()) {
			_ = os.Remove(filepath.Join(dir, e.Name())) // it only takes up room
		}
	}
}

// Save puts the configuration on the disk in one step.
func (s Saved) Save(dir string) error {
	draft, err := s.Prepare(dir)
	if err != nil {
		return err
	}
	defer draft.Discard()
	return draft.Commit()
}

// A Draft is a configuration that is on the disk, but not yet in place.
type Draft struct {
	file *renameio.PendingFile
	dir  string
}

// Prepare does the part of saving that is slow, or may find the disk full.
func (s Saved) Prepare(dir string) (*Draft, error) {
	draft, err := s.prepare(dir)
	if err != nil {
		return nil, fmt.Errorf("save the configuration: %w", withoutDraftName(err))
	}
	return draft, nil
}

func (s Saved) prepare(dir string) (*Draft, error) {
	form := savedForm{Version: savedVersion, Fingerprint: s.File, Config: s.Tree.JSON(tree.IETF), Pending: s.Pending}
	if len(form.Config) > maxSaved {
		return nil, ErrTooLarge
	}
	if s.Pending != nil {
		form.Before = s.Pending.Before.JSON(tree.IETF)
	}
	text, err := json.MarshalIndent(form, "", " ")
	if err != nil {
		return nil, err
	}
	return newDraft(SavedPath(dir), text)
}

func newDraft(name string, text []byte) (*Draft, error) {
	dir := filepath.Dir(name)
	file, err := renameio.NewPendingFile(name, renameio.WithTempDir(dir), renameio.WithPermissions(0o600))
	if err != nil {
		return nil, err
	}
	_, err = file.Write(append(text, '\n'))
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		return nil, errors.Join(err, file.Cleanup())
	}
	return &Draft{file: file, dir: dir}, nil
}

// Commit puts the configuration in place, so that it outlasts a power cut.
func (d *Draft) Commit() error {
	if err := d.file.CloseAtomicallyReplace(); err != nil {
		return err
	}
	dir, err := os.Open(d.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Discard removes the file, unless it was committed.
func (d *Draft) Discard() { _ = d.file.Cleanup() }

// withoutDraftName keeps a draft's random name out of an error, so that each attempt on a
// full disk gives the same one.
func withoutDraftName(err error) error {
	failure, hasName := errors.AsType[*fs.PathError](err)
	if !hasName {
		return err
	}
	return fmt.Errorf("write in %s: %w", filepath.Dir(failure.Path), failure.Err)
}
