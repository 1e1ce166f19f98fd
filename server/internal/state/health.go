package state

import (
	"math"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	streamKinds = [...]gen.E_CoppiceHealth_Kind{
		forwarding.UnknownKind: gen.CoppiceHealth_Kind_UNKNOWN, forwarding.OtherKind: gen.CoppiceHealth_Kind_OTHER,
		forwarding.RTP: gen.CoppiceHealth_Kind_RTP, forwarding.MPEGTS: gen.CoppiceHealth_Kind_MPEG_TS,
		forwarding.RTPMPEGTS: gen.CoppiceHealth_Kind_RTP_MPEG_TS, forwarding.Sequence: gen.CoppiceHealth_Kind_SEQUENCE,
		forwarding.MoldUDP64: gen.CoppiceHealth_Kind_MOLD_UDP64, forwarding.TestStream: gen.CoppiceHealth_Kind_TEST,
	}
	conditions = [...]gen.E_Health_Status{
		health.Idle: gen.Health_Status_IDLE, health.Well: gen.Health_Status_OK, health.Degraded: gen.Health_Status_DEGRADED,
		health.Damaged: gen.Health_Status_DAMAGED, health.Silent: gen.Health_Status_SILENT,
	}
)

// SetStatuses takes in what has been found of some routes.
func (s *Store) SetStatuses(vrf string, changes []engine.Change[inet.Channel, health.Status]) {
	if len(changes) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	in := s.instances[vrf]
	if in == nil {
		return
	}
	tables := &in.pim
	for _, c := range changes {
		if old := tables.routes.values.Get(c.Key); old != nil {
			tables.setRoute(c.Key, &route{pim: old.pim, proxy: old.proxy, health: c.State})
		}
	}
	tables.protection.publish()
}

func (s *instance) renderHealth(c inet.Channel, status *health.Status, live bool) *gen.NetworkInstance_Protocol_Pim_Global_Route_Health {
	out := &gen.NetworkInstance_Protocol_Pim_Global_Route_Health{Name: optional(status.Name), Kind: streamKinds[status.Kind], Status: conditions[status.Condition()]}
	for t := range alarm.StreamTypes {
		if status.Faults[t] {
			out.Faults = append(out.Faults, t.String())
		}
	}
	measured, monitored := forwarding.Health{Kind: status.Kind}, !c.IsAnySource()
	var reading health.Reading
	if live {
		measured, monitored = s.dataplane.Health(c)
		reading = s.dataplane.Reading(c)
	}
	if !monitored {
		return out
	}
	f := meter.FiguresOf(measured)
	out.Kind = streamKinds[measured.Kind]
	out.Lost = f.Lost
	out.Counters = &gen.NetworkInstance_Protocol_Pim_Global_Route_Health_Counters{
		BitRate: new(uint64(math.Round(reading.Bits))), PacketRate: new(uint64(math.Round(reading.Packets))), LongestGap: &f.LongestGap,
		Gaps: f.Gaps, Repeated: f.Repeated, Reordered: f.Reordered, Restarts: f.Restarts, SsrcChanges: f.SSRCChanges, Jitter: f.Jitter,
		SyncErrors: f.SyncErrors, ContinuityErrors: f.ContinuityErrors, DelayFactor: f.DelayFactor, MediaLost: f.MediaLost, Unchecked: f.Unchecked,
	}
	if f.MediaLost != nil {
		out.Counters.MediaLossRate = new(uint32(min(math.Round(reading.MediaLoss), math.MaxUint32)))
	}
	return out
}
