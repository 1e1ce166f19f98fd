package aggregate

import (
	"errors"
	"fmt"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/protocols/relay"
)

const memoryVersion = 1

// memory is the file by which the ports go on after a crash as if there had been none.
type memory struct {
	file   journal.File[memoryForm]
	loaded map[string]relay.Memo
	flaps  flaps // as loaded, and then as they are
}

type memoryForm struct {
	Version    int                   `json:"version"`
	Aggregates map[string]relay.Memo `json:"aggregates"`
	Flaps      flaps                 `json:"carrier-changes,omitempty"`
}

// flaps holds how often the carrier of each IPP has changed.
type flaps map[string]uint32

func (m *memory) load() error {
	form, err := m.file.Load(memoryVersion)
	if err != nil {
		return fmt.Errorf("LACP starts afresh, without %w", err)
	}
	if form != nil {
		m.loaded, m.flaps = form.Aggregates, form.Flaps
	}
	return nil
}

// take returns what was loaded, once.
func (m *memory) take() (memos map[string]relay.Memo) {
	memos, m.loaded = m.loaded, nil
	return memos
}

func (m *memory) save(states map[string]*State) error {
	if len(states) == 0 {
		return m.file.Remove()
	}
	form := memoryForm{Version: memoryVersion, Aggregates: map[string]relay.Memo{}, Flaps: m.flaps}
	for name, s := range states {
		form.Aggregates[name] = s.Memo
	}
	return m.file.Save(&form)
}

// countFlaps makes a portal start afresh if an IPL went and came back while no daemon ran.
// The neighbour has taken over then, so neither the memo nor the old programs may go on.
func (k *keeper) countFlaps() (err error) {
	now := flaps{}
	for name, c := range k.config {
		if c.Portal == nil {
			continue
		}
		for ipp := range c.Portal.IPPs {
			// An aggregate's own carrier stands still without a daemon.
			for _, link := range append(k.config[ipp].Interfaces(), ipp) {
				now[ipp] += rtnl.CarrierChanges(k.links[link].Index)
			}
			if memo, had := k.memory.loaded[name]; had && k.links[ipp].Running && now[ipp] != k.memory.flaps[ipp] {
				k.memory.loaded[name] = relay.Memo{Ports: memo.Ports}
				err = errors.Join(err, k.attach(Config{name: c}, true))
			}
		}
	}
	k.memory.flaps = now
	return err
}
