package state

import (
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// boundaryStops holds what each family's engines have stopped. The model has one boundary for both.
type boundaryStops [inet.Families]*forwarding.Stops

func (s *instance) addBoundaries() {
	s.boundaries = add(s, rowTable[string, boundaryStops]{
		schema:  s.name.BoundaryPath("*").Schema(),
		compare: strings.Compare,
		path:    s.name.BoundaryPath,
		render: func(n *tree.Node, name string, stops *boundaryStops, live bool) {
			var packets forwarding.StoppedPackets
			if live {
				packets = s.dataplane.Stopped(name)
			}
			counters := &gen.NetworkInstance_Multicast_Boundary_Counters{InPackets: &packets.In, OutPackets: &packets.Out, TtlPackets: &packets.BelowThreshold}
			counters.InReports, counters.OutReports = stops.of(forwarding.Report)
			counters.InJoins, counters.OutJoins = stops.of(forwarding.Join)
			counters.InRegisters, counters.OutRegisters = stops.of(forwarding.Register)
			counters.InAnnouncements, counters.OutAnnouncements = stops.of(forwarding.Announcement)
			n.Write(&gen.NetworkInstance_Multicast_Boundary{Counters: counters})
		},
		shared: true,
	})
}

func (b *boundaryStops) of(m forwarding.Message) (in, out *uint64) {
	in, out = new(uint64), new(uint64)
	for _, stops := range b {
		if stops != nil {
			*in += stops.In[m]
			*out += stops.Out[m]
		}
	}
	return in, out
}

func (s *instance) publishBoundaries(f inet.Family, changes []engine.Change[string, forwarding.Stops]) {
	for _, c := range changes {
		next := new(boundaryStops)
		if old := s.boundaries.values.Get(c.Key); old != nil {
			*next = *old
		}
		next[f] = c.State
		if *next == (boundaryStops{}) {
			next = nil
		}
		s.boundaries.set(c.Key, next)
	}
}
