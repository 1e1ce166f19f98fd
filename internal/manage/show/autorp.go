package show

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// AutoRPPath is what [AutoRPs] needs.
const AutoRPPath = "PIM/global/auto-rp"

// An AutoRP is a range of groups that a candidate has announced, or an agent has mapped.
type AutoRP struct {
	Groups   netip.Prefix `json:"groups"`
	Address  netip.Addr   `json:"address"`
	Negative bool         `json:"negative"`
	// Agent is invalid in an announcement, which only a mapping agent keeps.
	Agent     netip.Addr `json:"agent,omitzero"`
	Interface string     `json:"interface,omitzero"` // empty if it is the router's own
	Expires   time.Time  `json:"expires,omitzero"`
}

// AutoRPs returns the mappings of each range, and then its announcements.
func AutoRPs(root *tree.Node) (rows []AutoRP) {
	state := Global(root).GetOrCreateAutoRp()
	for key, m := range state.Mapping {
		rows = append(rows, AutoRP{
			Groups: tree.PrefixOf(key.Groups), Address: addr(m.GetAddress()), Negative: m.GetNegative(), Agent: addr(key.Agent),
			Interface: m.GetInterface(), Expires: wallTime(m.GetExpires()),
		})
	}
	for key, a := range state.Announcement {
		rows = append(rows, AutoRP{
			Groups: tree.PrefixOf(key.Groups), Address: addr(key.Address), Negative: a.GetNegative(),
			Interface: a.GetInterface(), Expires: wallTime(a.GetExpires()),
		})
	}
	slices.SortFunc(rows, func(a, b AutoRP) int {
		return cmp.Or(a.Groups.Compare(b.Groups), b.Agent.Compare(a.Agent), b.Address.Compare(a.Address))
	})
	return rows
}

// Cells implements [Row].
func (r AutoRP) Cells() []string {
	return []string{
		r.Groups.String(), r.Address.String(), Either(r.Agent.IsValid(), "mapping", "announcement"), Either(r.Negative, "negative", "sparse"),
		addrCell(r.Agent), cmp.Or(r.Interface, "(own)"), cmp.Or(distance(r.Expires), "never"),
	}
}
