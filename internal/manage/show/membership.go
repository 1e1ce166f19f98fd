package show

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Group is a group on an interface.
type Group struct {
	Interface  string       `json:"interface"`
	Group      netip.Addr   `json:"group"`
	Include    []netip.Addr `json:"include"`
	HasExclude bool         `json:"has-exclude"`
	Requested  []netip.Addr `json:"requested"`
	Excluded   []netip.Addr `json:"excluded"`
	Version    uint8        `json:"version"`
	Static     bool         `json:"static"`
	Reporter   netip.Addr   `json:"reporter,omitzero"`
	Created    time.Time    `json:"created"`
}

// GroupPaths returns what [Groups] needs.
func GroupPaths() []string {
	return []string{"IGMP/interfaces/interface/membership-groups", "MLD/interfaces/interface/membership-groups"}
}

// MembershipInterfaces returns those of the protocol IGMP or MLD.
func MembershipInterfaces(root *tree.Node, protocol string) map[string]*gen.NetworkInstance_Protocol_Igmp_Interface {
	var model gen.NetworkInstance_Protocol_Igmp
	Find(root, protocol).Read(&model)
	return model.Interface
}

// Groups returns the groups of both families.
func Groups(root *tree.Node) (rows []Group) {
	for _, protocol := range []string{"IGMP", "MLD"} {
		for name, i := range MembershipInterfaces(root, protocol) {
			for group, g := range i.Group {
				r := g.GetRecords()
				rows = append(rows, Group{
					Interface: name, Group: addr(group), Version: g.GetVersion(), Static: g.GetStatic(),
					Include: addrs(r.GetInclude()), HasExclude: r.GetHasExclude(), Requested: addrs(r.GetRequested()), Excluded: addrs(r.GetExcluded()),
					Reporter: addr(g.GetReporter()), Created: wallTime(g.GetCreated()),
				})
			}
		}
	}
	slices.SortFunc(rows, func(a, b Group) int {
		return cmp.Or(strings.Compare(a.Interface, b.Interface), a.Group.Compare(b.Group))
	})
	return rows
}

// Cells implements [Row].
func (g Group) Cells() []string {
	reporter := addrCell(g.Reporter)
	if g.Static {
		reporter = cmp.Or(reporter, "static")
	}
	return []string{g.Interface, g.Group.String(), List(g.Include), anySourceCell(g.HasExclude, g.Excluded), strconv.Itoa(int(g.Version)), reporter, distance(g.Created)}
}

func anySourceCell(hasExclude bool, excluded []netip.Addr) string {
	switch {
	case len(excluded) > 0:
		return "except " + List(excluded)
	case hasExclude:
		return "yes"
	}
	return "no"
}
