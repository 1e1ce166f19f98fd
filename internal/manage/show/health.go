package show

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// HealthPath is what [Healths] needs.
const HealthPath = "PIM/global/routes/route/health"

// Health is that of a monitored channel.
type Health struct {
	Channel
	meter.Figures

	Name          string   `json:"name,omitzero"`
	Status        string   `json:"status"`
	Faults        []string `json:"faults"`
	Bits          uint64   `json:"bits-per-second"`
	Packets       uint64   `json:"packets-per-second"`
	MediaLossRate *uint32  `json:"media-loss-rate,omitzero"`
}

// Badness orders the statuses of health. That of a channel which is not monitored is empty.
func Badness(status string) int {
	return slices.Index([]string{"IDLE", "", "OK", "DEGRADED", "DAMAGED", "SILENT"}, status) - 2
}

// HealthOf returns that of one route.
func HealthOf(c Channel, h *gen.NetworkInstance_Protocol_Pim_Global_Route_Health) Health {
	n := cmp.Or(h.Counters, &gen.NetworkInstance_Protocol_Pim_Global_Route_Health_Counters{})
	return Health{
		Channel: c, Name: h.GetName(), Status: enum(h.Status), Faults: list(h.Faults),
		Bits: n.GetBitRate(), Packets: n.GetPacketRate(), MediaLossRate: n.MediaLossRate,
		Figures: meter.Figures{
			Kind: enum(h.Kind), LongestGap: n.GetLongestGap(), Unchecked: n.Unchecked,
			Lost: h.Lost, Gaps: n.Gaps, Repeated: n.Repeated, Reordered: n.Reordered, Restarts: n.Restarts, SSRCChanges: n.SsrcChanges, Jitter: n.Jitter,
			SyncErrors: n.SyncErrors, ContinuityErrors: n.ContinuityErrors, MediaLost: n.MediaLost, DelayFactor: n.DelayFactor,
		},
	}
}

// Healths returns the monitored channels, worst first.
func Healths(root *tree.Node) (rows []Health) {
	for key, r := range Global(root).Route {
		if r.Health != nil {
			rows = append(rows, HealthOf(Channel{addr(key.Source), addr(key.Group)}, r.Health))
		}
	}
	slices.SortFunc(rows, func(a, b Health) int { return cmp.Or(Badness(b.Status)-Badness(a.Status), a.compare(b.Channel)) })
	return rows
}

// Cells implements [Row].
func (h Health) Cells() []string {
	var index string // the media delivery index, as RFC 4445 §3.3 writes it
	if h.DelayFactor != nil && h.MediaLossRate != nil {
		index = fmt.Sprintf("%.1f:%d", float64(*h.DelayFactor)/1e3, *h.MediaLossRate)
	}
	return h.cells(h.Name, h.Status, h.Kind, fmt.Sprintf("%.3f", float64(h.Bits)/1e6), countCell(h.Lost), countCell(h.Repeated), countCell(h.Reordered),
		spanCell(h.Jitter), countCell(h.ContinuityErrors), countCell(h.SyncErrors), index, spanCell(&h.LongestGap))
}

func countCell(n *uint64) string {
	if n == nil {
		return ""
	}
	return strconv.FormatUint(*n, 10)
}

func spanCell(microseconds *uint32) string {
	if microseconds == nil {
		return ""
	}
	return fmt.Sprintf("%.1fms", float64(*microseconds)/1e3)
}
