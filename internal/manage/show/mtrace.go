package show

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Responder is what the responder of Mtrace2 has done.
type Responder struct {
	Enabled          bool              `json:"enabled"`
	QueriesReceived  uint64            `json:"queries-received"`
	RequestsReceived uint64            `json:"requests-received"`
	RequestsSent     uint64            `json:"requests-sent"`
	RepliesSent      uint64            `json:"replies-sent"`
	SendFailures     uint64            `json:"send-failures"`
	Drops            map[string]uint64 `json:"drops"` // by reason, without the zeros
	LastRefused      netip.Addr        `json:"last-refused,omitzero"`
}

func mtraceTable() Table {
	return table("mtrace", "The traces that this router has answered, and those that it has dropped", Responders, []string{"MCAST/mtrace"},
		"STATUS", "QUERIES", "REQUESTS", "PASSED ON", "REPLIES", "NOT SENT", "DROPS", "LAST REFUSED")
}

// Responders returns the one of the tree's network instance.
func Responders(root *tree.Node) []Responder {
	var m gen.NetworkInstance_Multicast_Mtrace
	Find(root, "MCAST/mtrace").Read(&m)
	c, d := m.GetCounters(), m.GetDrops()
	drops := map[string]uint64{
		"malformed": d.GetMalformed(), "unsupported": d.GetUnsupported(), "bad-address": d.GetBadAddress(), "client": d.GetClient(),
		"peer": d.GetPeer(), "forged": d.GetForged(), "hops": d.GetHops(), "duplicate": d.GetDuplicate(),
		"not-forwarder": d.GetNotForwarder(), "rate": d.GetRate(),
	}
	maps.DeleteFunc(drops, func(_ string, count uint64) bool { return count == 0 })
	return []Responder{{
		Enabled: m.GetEnabled(), QueriesReceived: c.GetQueriesReceived(), RequestsReceived: c.GetRequestsReceived(),
		RequestsSent: c.GetRequestsSent(), RepliesSent: c.GetRepliesSent(), SendFailures: c.GetSendFailures(),
		Drops: drops, LastRefused: addr(m.GetLastRefused()),
	}}
}

// Cells implements [Row].
func (r Responder) Cells() []string {
	cells := []string{Either(r.Enabled, "enabled", "disabled")}
	for _, count := range []uint64{r.QueriesReceived, r.RequestsReceived, r.RequestsSent, r.RepliesSent, r.SendFailures} {
		cells = append(cells, fmt.Sprint(count))
	}
	var drops []string
	for _, reason := range slices.Sorted(maps.Keys(r.Drops)) {
		drops = append(drops, fmt.Sprintf("%s=%d", reason, r.Drops[reason]))
	}
	return append(cells, strings.Join(drops, ","), addrCell(r.LastRefused))
}
