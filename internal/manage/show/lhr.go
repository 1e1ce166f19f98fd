package show

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Channel is the source and the group that start a row.
type Channel struct {
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
}

func (c Channel) compare(d Channel) int {
	return cmp.Or(c.Group.Compare(d.Group), c.Source.Compare(d.Source))
}

func (c Channel) cells(more ...string) []string {
	source := c.Source.String()
	if c.Source.IsUnspecified() {
		source = "*"
	}
	return append([]string{source, c.Group.String()}, more...)
}

// Global returns what a tree has of PIM's container global.
func Global(root *tree.Node) *gen.NetworkInstance_Protocol_Pim_Global {
	var global gen.NetworkInstance_Protocol_Pim_Global
	Find(root, "PIM/global").Read(&global)
	return &global
}

// An LHR is a last-hop router of a route. With no address, it stands for those
// behind a neighbour that sends no list.
type LHR struct {
	Channel

	LHR       netip.Addr `json:"lhr,omitzero"`
	Interface string     `json:"interface,omitzero"`
	Neighbor  netip.Addr `json:"neighbor,omitzero"`
	Since     time.Time  `json:"since,omitzero"`
	Complete  bool       `json:"list-complete"`
}

// LHRsPath is what [LHRs] needs.
const LHRsPath = "PIM/global/routes"

// LHRs returns those of all routes.
func LHRs(root *tree.Node) (rows []LHR) {
	for key, r := range Global(root).Route {
		c := Channel{addr(key.Source), addr(key.Group)}
		complete := r.GetLhrsComplete()
		for text, l := range r.LastHopRouter {
			rows = append(rows, LHR{c, addr(text), l.GetInterface(), addr(l.GetNeighbor()), wallTime(l.GetSince()), complete})
		}
		for name, b := range r.Branch {
			for _, neighbor := range b.UnreportingNeighbors {
				rows = append(rows, LHR{Channel: c, Interface: name, Neighbor: addr(neighbor)})
			}
		}
	}
	slices.SortFunc(rows, func(a, b LHR) int {
		return cmp.Or(a.compare(b.Channel), a.LHR.Compare(b.LHR), cmp.Compare(a.Interface, b.Interface), a.Neighbor.Compare(b.Neighbor))
	})
	return rows
}

// Cells implements [Row].
func (l LHR) Cells() []string {
	return l.cells(cmp.Or(addrCell(l.LHR), "unknown"), cmp.Or(l.Interface, "(here)"), addrCell(l.Neighbor), distance(l.Since),
		Either(l.Complete, "complete", "incomplete"))
}

// An Account is the totals of one LHR on one channel.
type Account struct {
	Channel

	LHR     netip.Addr `json:"lhr"`
	Records uint64     `json:"records"`
	Seconds float64    `json:"seconds"`
	Octets  uint64     `json:"octets"`
}

const accountsPath = "PIM/global/lhr-discovery/accounting/accounts"

// Accounts returns the totals of every LHR and channel.
func Accounts(root *tree.Node) (rows []Account) {
	for key, a := range Global(root).GetOrCreateLhrDiscovery().GetOrCreateAccounting().Account {
		rows = append(rows, Account{Channel{addr(key.Source), addr(key.Group)}, addr(key.Lhr), a.GetRecords(), float64(a.GetDuration()) / 1000, a.GetOctets()})
	}
	slices.SortFunc(rows, func(a, b Account) int { return cmp.Or(a.compare(b.Channel), a.LHR.Compare(b.LHR)) })
	return rows
}

// Cells implements [Row].
func (a Account) Cells() []string {
	return a.cells(a.LHR.String(), fmt.Sprint(a.Records), (time.Duration(a.Seconds) * time.Second).String(), fmt.Sprint(a.Octets))
}
