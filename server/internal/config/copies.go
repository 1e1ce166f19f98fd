package config

// This file keeps the configurations that would otherwise be lost, as numbered files in
// the state directory. The highest number is the newest.

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// maxCopies bounds the files of each series.
const maxCopies = 10

// A series is the format of its files' names.
type series string

const (
	replaced series = "replaced-%d.json"
	damaged  series = "damaged-%d.json"
)

func (s series) path(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf(string(s), number))
}

// numbers returns those of the files that exist, in ascending order.
func (s series) numbers(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir) // the write that follows reports a bad directory
	for _, e := range entries {
		var number int
		_, err := fmt.Sscanf(e.Name(), string(s), &number)
		if err == nil && s.path("", number) == e.Name() {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

func (s series) next(dir string) string {
	return s.path(dir, slices.Max(append(s.numbers(dir), 0))+1)
}

// KeepReplaced writes a copy of a configuration, in the form of a configuration file. It
// returns the copy's name.
func KeepReplaced(dir string, root *tree.Node) (string, error) {
	var text bytes.Buffer
	if err := json.Indent(&text, root.JSON(tree.IETF), "", " "); err != nil {
		return "", err
	}
	name := replaced.next(dir)
	draft, err := newDraft(name, text.Bytes())
	if err != nil {
		return "", fmt.Errorf("keep a copy of the configuration: %w", withoutDraftName(err))
	}
	defer draft.Discard()
	return name, draft.Commit()
}

// KeepDamaged moves a saved file that [Load] has refused out of the way. It returns the new name.
func KeepDamaged(dir string) (string, error) {
	name := damaged.next(dir)
	return name, os.Rename(SavedPath(dir), name)
}

// RemoveOldCopies leaves the newest files of each series.
func RemoveOldCopies(dir string) {
	for _, s := range []series{replaced, damaged} {
		numbers := s.numbers(dir)
		for _, number := range numbers[:max(0, len(numbers)-maxCopies)] {
			_ = os.Remove(s.path(dir, number)) // it only takes up room
		}
	}
}
