package show

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Request is a group that this machine asks for, as a host or a proxy.
type Request struct {
	Interface  string       `json:"interface"`
	Group      netip.Addr   `json:"group"`
	Include    []netip.Addr `json:"include"`
	HasExclude bool         `json:"has-exclude"`
	Excluded   []netip.Addr `json:"excluded"`
	Hints      []Hint       `json:"hints"`
}

// A Hint is the tree that a host prefers for a source. The zero address stands for all sources.
type Hint struct {
	Source netip.Addr `json:"source"`
	Tree   string     `json:"tree"`
}

func (h Hint) String() string {
	if h.Source.IsUnspecified() {
		return h.Tree
	}
	return h.Source.String() + "=" + h.Tree
}

// RequestPaths returns what [Requests] needs.
func RequestPaths() []string {
	return []string{"IGMP/interfaces/interface/host/memberships", "MLD/interfaces/interface/host/memberships"}
}

// Requests returns the requests of both families.
func Requests(root *tree.Node) (rows []Request) {
	for _, protocol := range []string{"IGMP", "MLD"} {
		for name, i := range MembershipInterfaces(root, protocol) {
			if i.Host == nil {
				continue
			}
			for group, m := range i.Host.Membership {
				row := Request{Interface: name, Group: addr(group), Include: addrs(m.Include), HasExclude: m.GetHasExclude(), Excluded: addrs(m.Excluded), Hints: []Hint{}}
				for source, h := range m.Hint {
					row.Hints = append(row.Hints, Hint{addr(source), enum(h.Tree)})
				}
				slices.SortFunc(row.Hints, func(a, b Hint) int { return a.Source.Compare(b.Source) })
				rows = append(rows, row)
			}
		}
	}
	slices.SortFunc(rows, func(a, b Request) int {
		return cmp.Or(strings.Compare(a.Interface, b.Interface), a.Group.Compare(b.Group))
	})
	return rows
}

// Cells implements [Row].
func (r Request) Cells() []string {
	return []string{r.Interface, r.Group.String(), List(r.Include), anySourceCell(r.HasExclude, r.Excluded), List(r.Hints)}
}
