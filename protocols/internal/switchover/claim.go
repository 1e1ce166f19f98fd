package switchover

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// recheckPeriod is how often live-live looks at a channel's rate again.
const recheckPeriod = time.Second

// A claim is a machine's share of the merge's room.
type claim struct {
	need uint64 // in packets
	use  forwarding.Use
	held bool
}

// claimRoom takes or keeps room for the channels' present rate, and reports whether there is any.
func (m *Machine) claimRoom(load engine.MergeLoad) bool {
	if m.window == 0 {
		return true
	}
	room, capacity := m.owner.Room()
	fits := room.Fits
	if m.claim.held {
		fits = room.Keeps
	}
	m.releaseRoom()
	need := (load.Rate*uint64(m.window) + uint64(time.Second) - 1) / uint64(time.Second)
	m.claim.use = forwarding.ForSwitchover
	if m.live {
		m.claim.use = forwarding.ForLiveLive
		need = max(need, m.claim.need*3/4) // a stream with bursts counts by those
	}
	m.claim.need = need
	m.claim.held = fits(m.claim.use, need, capacity)
	if m.claim.held {
		room.Take(m.claim.use, need)
	}
	return m.claim.held
}

func (m *Machine) releaseRoom() {
	if m.claim.held {
		room, _ := m.owner.Room()
		room.Give(m.claim.use, m.claim.need)
		m.claim.held = false
	}
}
