package liveness

import (
	"fmt"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
)

const memoryVersion = 1

// memory is the file of the sessions that are up, from which the next daemon goes on.
type memory struct {
	file  journal.File[memoryForm]
	memos map[bfd.Key]bfd.Memo
}

type memoryForm struct {
	Version  int        `json:"version"`
	Sessions []bfd.Memo `json:"sessions"`
}

func (m *memory) load() ([]bfd.Memo, error) {
	file := journal.File[memoryForm]{Name: m.file.Name} // m.file belongs to the goroutine that saves
	form, err := file.Load(memoryVersion)
	if err != nil {
		return nil, fmt.Errorf("the sessions start afresh, without %w", err)
	}
	if form == nil {
		return nil, nil
	}
	return form.Sessions, nil
}

// note reports whether a session's memo has changed. The first session to be reported
// replaces the earlier daemon's file.
func (m *memory) note(changes []engine.Change[bfd.Key, bfd.State]) (changed bool) {
	changed = m.memos == nil && len(changes) > 0
	if changed {
		m.memos = map[bfd.Key]bfd.Memo{}
	}
	for _, c := range changes {
		old := m.memos[c.Key]
		delete(m.memos, c.Key)
		if c.State != nil && c.State.Restorable() {
			m.memos[c.Key] = c.State.Memo(c.Key)
		}
		changed = changed || m.memos[c.Key] != old
	}
	return changed
}

// save writes the file, unless it is right already or still the earlier daemon's.
func (m *memory) save() error {
	if m.memos == nil {
		return nil
	}
	form := memoryForm{Version: memoryVersion}
	for _, key := range sortedKeys(m.memos) {
		form.Sessions = append(form.Sessions, m.memos[key])
	}
	return m.file.Save(&form)
}
