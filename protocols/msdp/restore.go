package msdp

import (
	"iter"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Restore follows the first [Engine.SetConfig], and goes on from an earlier engine's entries
// as far as the settings still allow them. Each lasts for a whole CacheTime, in which its peer
// can come back. It leaves out our own sources, which PIM names again.
func (e *Engine) Restore(now engine.Instant, entries iter.Seq2[inet.Channel, *EntryState]) {
	e.clock.Tick(now)
	for c, state := range entries {
		p := e.peers.byAddr[state.Peer]
		sound := isRoutable(c) && state.RP.Is4() && Originated < state.Rule && state.Rule < rules
		if sound && p != nil && !p.config.Disabled && e.cache.admits(p, c, state.RP) {
			e.cache.learn(p, Source{Channel: c}, state)
		}
	}
	e.out.Sources = nil // PIM recalls those that it needs
}

// Entries yields what earlier flushes have put out, for a driver that has lost its copy. The
// state is nil for an entry that they have not. The engine may take events between the steps.
func (e *Engine) Entries() iter.Seq2[inet.Channel, *EntryState] {
	return func(yield func(inet.Channel, *EntryState) bool) {
		next := e.cache.all()
		for entry, more := next(); more; entry, more = next() {
			if !yield(entry.key.channel(), entry.published) {
				return
			}
		}
	}
}
