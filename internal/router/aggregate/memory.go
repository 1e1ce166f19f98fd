package aggregate

import (
	"fmt"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/protocols/relay"
)

const memoryVersion = 1

// memory is the file of the engines' memos, from which the next daemon goes on.
type memory struct {
	file           journal.File[memoryForm]
	loaded         map[string]relay.Memo
	carrierChanges carrierChanges // as loaded, and then as they are
}

type memoryForm struct {
	Version        int                   `json:"version"`
	Aggregates     map[string]relay.Memo `json:"aggregates"`
	CarrierChanges carrierChanges        `json:"carrier-changes,omitempty"`
}

// carrierChanges holds how often the carrier of each IPP has changed.
type carrierChanges map[string]uint32

func (m *memory) load() error {
	form, err := m.file.Load(memoryVersion)
	if err != nil {
		return fmt.Errorf("LACP starts afresh, without %w", err)
	}
	if form != nil {
		m.loaded = form.Aggregates
		m.carrierChanges = form.CarrierChanges
	}
	return nil
}

// take returns what was loaded, once.
func (m *memory) take() (memos map[string]relay.Memo) {
	memos = m.loaded
	m.loaded = nil
	return memos
}

// save leaves no file if it fails, since older memos would mislead the next daemon.
func (m *memory) save(states map[string]*State) error {
	if len(states) == 0 {
		return m.file.Remove()
	}
	form := memoryForm{Version: memoryVersion, Aggregates: map[string]relay.Memo{}, CarrierChanges: m.carrierChanges}
	for name, s := range states {
		form.Aggregates[name] = s.Memo
	}
	err := m.file.Save(&form)
	if err != nil {
		_ = m.file.Remove() // the first error is the one to show
	}
	return err
}

// countCarrierChanges makes a portal start afresh if an IPL went and came back while no
// daemon ran. The neighbour has then taken over, so neither the portal's memo nor the old
// programs may go on.
func (r *reconciler) countCarrierChanges() {
	counts := carrierChanges{}
	for name, c := range r.config {
		if c.Portal == nil {
			continue
		}
		for ipp := range c.Portal.IPPs {
			// An IPP may itself be an aggregate. Without a daemon its own carrier does not
			// change, so its members' count too.
			for _, link := range append(r.config[ipp].Interfaces(), ipp) {
				counts[ipp] += rtnl.CarrierChanges(r.links[link].Index)
			}
			memo, had := r.memory.loaded[name]
			if had && r.links[ipp].Running && counts[ipp] != r.memory.carrierChanges[ipp] {
				r.memory.loaded[name] = relay.Memo{Ports: memo.Ports}
				r.noteAll(attaching, r.attach(Config{name: c}, replaceAdopted))
			}
		}
	}
	r.memory.carrierChanges = counts
}
