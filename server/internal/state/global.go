package state

import (
	"cmp"
	"math"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

// pimTotals is PIM's global state, of both families.
type pimTotals struct {
	neighbors                      int
	hellos, joinPrunes, bootstraps uint64
	families                       [inet.Families]*pim.GlobalState
	accounting                     accounting.Health
}

func (s *instance) addPIMGlobal() {
	at := s.name.PIMPath().To("global")
	s.pim.totals.families = [inet.Families]*pim.GlobalState{{}, {}}
	s.pim.global = add(s, single(at, s.renderTotals))
	const mappings = "rp-mappings/rp-mapping"
	s.pim.mappings = add(s, rowTable[mappingKey, pim.Mapping]{
		schema: at.To(mappings).Schema(),
		compare: func(a, b mappingKey) int {
			return cmp.Or(a.Groups.Compare(b.Groups), a.RP.Compare(b.RP), cmp.Compare(a.origin(), b.origin()))
		},
		path: func(k mappingKey) tree.Path {
			return at.To(mappings, k.Groups.String(), k.RP.String(), k.origin().String())
		},
		render: func(n *tree.Node, k mappingKey, m *pim.Mapping, _ bool) {
			out := &gen.NetworkInstance_Protocol_Pim_Global_RpMapping{
				Groups: new(m.Groups.String()), Address: addr(m.RP), Origin: k.origin(), Bidirectional: &m.Bidir,
			}
			if k.origin() == gen.RpMapping_Origin_BSR {
				out.Priority = &m.Priority
			}
			if m.AutoRP {
				out.Negative = &m.Negative
			}
			n.Write(out)
		},
	})
}

// A mappingKey is a mapping with only its range, its RP and its origin.
type mappingKey pim.Mapping

func keyOf(m pim.Mapping) mappingKey {
	return mappingKey{Groups: m.Groups, RP: m.RP, Static: m.Static, AutoRP: m.AutoRP}
}

func (k mappingKey) origin() gen.E_RpMapping_Origin {
	switch {
	case k.Static:
		return gen.RpMapping_Origin_STATIC
	case k.AutoRP:
		return gen.RpMapping_Origin_AUTO_RP
	default:
		return gen.RpMapping_Origin_BSR
	}
}

func (t *pimTables) setGlobal(f inet.Family, next *pim.GlobalState) {
	if old := t.totals.families[f]; !slices.Equal(old.Mappings, next.Mappings) {
		for _, m := range old.Mappings {
			t.mappings.set(keyOf(m), nil)
		}
		for _, m := range next.Mappings {
			t.mappings.set(keyOf(m), &m)
		}
	}
	t.totals.families[f] = next
}

func (s *instance) renderTotals(n *tree.Node, t *pimTotals, _ bool) {
	v4 := t.families[inet.IPv4]
	v6 := t.families[inet.IPv6]
	stats := s.machine.Stats()
	order := orderLeavesOf(stats.Reorder)
	var dropped inet.Drops
	for reason := range dropped {
		dropped[reason] = v4.Drops[reason] + v6.Drops[reason]
	}
	out := &gen.NetworkInstance_Protocol_Pim_Global{
		NeighborCount: new(uint8(min(t.neighbors, math.MaxUint8))),
		Counters: &gen.NetworkInstance_Protocol_Pim_Global_Counters{
			HelloMessages: counter32(t.hellos), JoinPruneMessages: counter32(t.joinPrunes), BootstrapMessages: counter32(t.bootstraps),
		},
	}
	out.GetOrCreateMakeBeforeBreak().Counters = &gen.NetworkInstance_Protocol_Pim_Global_MakeBeforeBreak_Counters{
		Switches: new(v4.Switches + v6.Switches), Timeouts: new(v4.SwitchTimeouts + v6.SwitchTimeouts),
		MergedCopies: &stats.Merged, TableFull: &stats.MergeFull, Room: new(uint32(stats.MergeRoom)),
		HeldPackets: order.heldPackets, HeldOctets: order.heldOctets, Released: order.released, Unordered: order.unordered,
		Delay: order.delay, LongestDelay: order.longestDelay,
	}
	out.GetOrCreateRegister().Drops = unicastDrops(&dropped)
	out.Register.Counters = &gen.NetworkInstance_Protocol_Pim_Global_Register_Counters{
		RegistersSent: new(v4.Sent.Registers + v6.Sent.Registers), RegistersReceived: new(v4.Received.Registers + v6.Received.Registers),
		RegisterStopsSent: new(v4.Sent.RegisterStops + v6.Sent.RegisterStops), RegisterStopsReceived: new(v4.Received.RegisterStops + v6.Received.RegisterStops),
		AdvertisementsSent: new(v4.Sent.CandidateRPs + v6.Sent.CandidateRPs), AdvertisementsReceived: new(v4.Received.CandidateRPs + v6.Received.CandidateRPs),
	}
	if v4.BSR.IsValid() {
		out.Bsr = &gen.NetworkInstance_Protocol_Pim_Global_Bsr{Address: addr(v4.BSR), Priority: &v4.BSRPriority}
	}
	if v6.BSR.IsValid() {
		out.GetOrCreateIpv6().Bsr = &gen.NetworkInstance_Protocol_Pim_Global_Ipv6_Bsr{Address: addr(v6.BSR), Priority: &v6.BSRPriority}
	}
	out.GetOrCreateRpSelection().Unreachable = addrs(slices.Concat(v4.UnreachableRPs, v6.UnreachableRPs))
	renderAttributeTotals(out, t)
	n.Write(out)
}
