package control

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A streamTable tells the dataplane of the redundant streams. The engines only join their legs.
type streamTable struct {
	told, wanted []forwarding.RedundantStream
	stale        bool
}

func (t *streamTable) configure(streams []forwarding.RedundantStream) {
	t.wanted, t.stale = streams, true
}

func (t *streamTable) flush() (changes []engine.Change[inet.Channel, forwarding.RedundantStream]) {
	if !t.stale {
		return nil
	}
	old := map[inet.Channel]forwarding.RedundantStream{}
	for _, s := range t.told {
		old[s.First] = s
	}
	for _, s := range t.wanted {
		if old[s.First] != s {
			changes = append(changes, engine.Change[inet.Channel, forwarding.RedundantStream]{Key: s.First, State: &s})
		}
		delete(old, s.First)
	}
	for _, s := range t.told {
		if _, gone := old[s.First]; gone {
			changes = append(changes, engine.Change[inet.Channel, forwarding.RedundantStream]{Key: s.First})
		}
	}
	t.told, t.stale = t.wanted, false
	return changes
}
