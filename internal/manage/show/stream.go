package show

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// StreamsPath is what [Streams] needs.
const StreamsPath = "MCAST/redundant-streams"

// A Stream is a redundant one.
type Stream struct {
	Mode      string `json:"mode"`
	Receiving string `json:"receiving"`
	Active    string `json:"active-leg,omitzero"`
	First     Leg    `json:"first-leg"`
	Spare     Leg    `json:"spare-leg"`
	Forwarded uint64 `json:"forwarded"`
	// A failover has neither of these. The skew is negative if the spare leads.
	Lost *uint64 `json:"lost,omitzero"`
	Skew *int64  `json:"skew-us,omitzero"`
}

// A Leg is one of a stream's two channels.
type Leg struct {
	Source  netip.Addr `json:"source"`
	Group   netip.Addr `json:"group"`
	Packets uint64     `json:"packets"`
	Lost    uint64     `json:"lost"`
	Saved   uint64     `json:"saved"`
}

// Streams returns the redundant streams of both families.
func Streams(root *tree.Node) (rows []Stream) {
	var all gen.NetworkInstance_Multicast
	Find(root, "MCAST").Read(&all)
	for key, s := range all.Stream {
		counters := cmp.Or(s.Counters, &gen.NetworkInstance_Multicast_Stream_Counters{})
		first, spare := counters.GetFirstLeg(), counters.GetSpareLeg()
		row := Stream{
			Mode: enum(s.GetMode()), Receiving: enum(s.Receiving), Active: enum(s.ActiveLeg), Forwarded: counters.GetForwarded(), Lost: counters.Lost,
			First: Leg{Source: addr(key.Source), Group: addr(key.Group), Packets: first.GetPackets(), Lost: first.GetLost(), Saved: first.GetSaved()},
			Spare: Leg{
				Source: addr(cmp.Or(s.GetSpareSource(), key.Source)), Group: addr(cmp.Or(s.GetSpareGroup(), key.Group)),
				Packets: spare.GetPackets(), Lost: spare.GetLost(), Saved: spare.GetSaved(),
			},
		}
		if counters.Skew != nil {
			row.Skew = new(int64(*counters.Skew))
		}
		if counters.Skew != nil && counters.LeadingLeg == gen.CoppiceRedundancy_Leg_SPARE {
			*row.Skew = -*row.Skew
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b Stream) int {
		return cmp.Or(a.First.Group.Compare(b.First.Group), a.First.Source.Compare(b.First.Source))
	})
	return rows
}

// Cells implements [Row].
func (s Stream) Cells() []string {
	var lost, skew string
	if s.Lost != nil {
		lost = strconv.FormatUint(*s.Lost, 10)
	}
	if s.Skew != nil {
		skew = (time.Duration(*s.Skew) * time.Microsecond).Round(100 * time.Microsecond).String()
	}
	both := func(first, spare uint64) string { return fmt.Sprintf("%d/%d", first, spare) }
	return Channel{s.First.Source, s.First.Group}.cells(
		fmt.Sprintf("(%v,%v)", s.Spare.Source, s.Spare.Group), s.Mode, s.Receiving, s.Active, strconv.FormatUint(s.Forwarded, 10), lost,
		both(s.First.Packets, s.Spare.Packets), both(s.First.Lost, s.Spare.Lost), both(s.First.Saved, s.Spare.Saved), skew,
	)
}
