package why

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/protocols/inet"
)

type (
	global = gen.NetworkInstance_Protocol_Pim_Global
	route  = gen.NetworkInstance_Protocol_Pim_Global_Route
)

func isBidir(r *route) bool { return r.GetMode() == gen.PimTypes_PIM_MODE_PIM_MODE_BIDIR }

// Carries reports whether a route of a channel's group counts its packets.
func Carries(c inet.Channel, source string, r *gen.NetworkInstance_Protocol_Pim_Global_Route) bool {
	return c.IsAnySource() || source == c.Source.String() || isBidir(r)
}

// A movement is how far the counters of a channel's routes have moved between two readings.
type movement struct {
	packets, byTC                               uint64
	wrongInterface, looped, ttlExpired          uint64
	tooBig, policed, sendFailed                 uint64
	lost, reordered, repeated, sync, continuity uint64
	branches                                    map[string]branchMovement // of the outgoing interfaces
}

type branchMovement struct {
	sent, dropped uint64
	cause         gen.E_CoppiceHealth_Drop
}

// growth takes a counter that has gone down for one that has started again.
func growth(from, to uint64) uint64 {
	if to < from {
		return to
	}
	return to - from
}

func movementOf(c inet.Channel, before, after *global) movement {
	m := movement{branches: map[string]branchMovement{}}
	for key, r := range after.Route {
		if !Carries(c, key.Source, r) {
			continue
		}
		old := before.Route[key]
		if old.GetCreated() != r.GetCreated() {
			old = nil
		}
		m.addDrops(old, r)
		m.addHealth(old.GetHealth(), r.GetHealth())
		m.packets += growth(old.GetCounters().GetPackets(), r.GetCounters().GetPackets())
		m.byTC += growth(uint64(old.GetFastPath().GetTcPackets()), uint64(r.GetFastPath().GetTcPackets()))
		for _, name := range r.OutgoingInterfaces {
			from, to := old.GetBranch(name).GetCounters(), r.GetBranch(name).GetCounters()
			b := m.branches[name]
			b.sent += growth(from.GetPackets(), to.GetPackets())
			if dropped := growth(uint64(from.GetDropped()), uint64(to.GetDropped())); dropped > 0 {
				b.dropped += dropped
				b.cause = to.GetLastDrop()
			}
			m.branches[name] = b
		}
	}
	return m
}

func (m *movement) addDrops(old, r *route) {
	from, to := old.GetDrops(), r.GetDrops()
	m.wrongInterface += growth(from.GetWrongInterface(), to.GetWrongInterface())
	m.looped += growth(from.GetLooped(), to.GetLooped())
	m.ttlExpired += growth(from.GetTtlExpired(), to.GetTtlExpired())
	m.tooBig += growth(from.GetTooBig(), to.GetTooBig())
	m.policed += growth(from.GetPoliced(), to.GetPoliced())
	m.sendFailed += growth(from.GetSendFailed(), to.GetSendFailed())
}

func (m *movement) addHealth(old, h *gen.NetworkInstance_Protocol_Pim_Global_Route_Health) {
	from, to := old.GetCounters(), h.GetCounters()
	m.lost += h.GetLost() - min(old.GetLost(), h.GetLost()) // it goes down when a late packet comes
	m.reordered += growth(from.GetReordered(), to.GetReordered())
	m.repeated += growth(from.GetRepeated(), to.GetRepeated())
	m.sync += growth(from.GetSyncErrors(), to.GetSyncErrors())
	m.continuity += growth(from.GetContinuityErrors(), to.GetContinuityErrors())
}
