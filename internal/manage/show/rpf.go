package show

import (
	"net/netip"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// RPFRoutesPath is what [RPFRoutes] needs.
const RPFRoutesPath = "MCAST/rpf-routes"

// An RPFRoute is a static reverse path.
type RPFRoute struct {
	Prefix     netip.Prefix `json:"prefix"`
	NextHop    netip.Addr   `json:"next-hop,omitzero"`
	Interface  string       `json:"interface,omitzero"`
	Preference uint8        `json:"preference"`
	Reachable  bool         `json:"reachable"`

	ResolvedInterfaces []string `json:"resolved-interfaces"`
	ResolvedNextHops   []string `json:"resolved-next-hops"`
}

// RPFRoutes returns those of both families.
func RPFRoutes(root *tree.Node) (rows []RPFRoute) {
	var model gen.NetworkInstance_Multicast
	Find(root, "MCAST").Read(&model)
	for prefix, r := range model.RpfRoute {
		rows = append(rows, RPFRoute{
			Prefix: tree.PrefixOf(prefix), NextHop: addr(r.GetNextHop()), Interface: r.GetInterface(), Preference: r.GetPreference(),
			Reachable: r.GetReachable(), ResolvedInterfaces: list(r.ResolvedInterfaces), ResolvedNextHops: list(r.ResolvedNextHops),
		})
	}
	slices.SortFunc(rows, func(a, b RPFRoute) int { return a.Prefix.Compare(b.Prefix) })
	return rows
}

// Cells implements [Row].
func (r RPFRoute) Cells() []string {
	return []string{
		r.Prefix.String(), addrCell(r.NextHop), r.Interface, strconv.Itoa(int(r.Preference)),
		Either(r.Reachable, "reachable", "unreachable"), List(r.ResolvedInterfaces), List(r.ResolvedNextHops),
	}
}
