package show

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// An Interface is one protocol on one interface.
type Interface struct {
	Interface string     `json:"interface"`
	Protocol  string     `json:"protocol"`
	Status    string     `json:"status"`
	Address   netip.Addr `json:"address,omitzero"`
	Elected   netip.Addr `json:"elected,omitzero"` // the querier or the DR
	Count     int        `json:"count"`            // of groups or neighbours
	DRReason  string     `json:"dr-reason,omitzero"`
}

// InterfacePaths returns what [Interfaces] needs.
func InterfacePaths() []string {
	paths := []string{NeighborsPath, "/interfaces/interface/state/oper-status"}
	for _, at := range []string{"IGMP/interfaces/interface/", "MLD/interfaces/interface/"} {
		paths = append(paths, at+"state", at+"host/state", at+"proxy/state/upstream")
	}
	return paths
}

// Interfaces returns where the protocols are enabled, and why any is not running.
func Interfaces(root *tree.Node) (rows []Interface) {
	var links gen.Root
	root.Filter(func(leaf *tree.Schema) bool { return leaf.Name == "oper-status" }).Read(&links)
	add := func(row Interface, running, passive bool) {
		oper := links.GetInterface(row.Interface).GetOperStatus()
		switch {
		case oper == gen.Interface_OperStatus_UNSET, oper == gen.Interface_OperStatus_NOT_PRESENT:
			row.Status = "missing"
		case oper != gen.Interface_OperStatus_UP:
			row.Status = "down"
		case passive:
			row.Status = "passive"
		case !running:
			row.Status = "disabled"
		case !row.Address.IsValid():
			row.Status = "no-address"
		default:
			row.Status = "up"
		}
		rows = append(rows, row)
	}
	for _, protocol := range []string{"IGMP", "MLD"} {
		for name, i := range MembershipInterfaces(root, protocol) {
			h := i.GetHost()
			upstream := i.GetProxy().GetUpstream()
			switch {
			case upstream, h.GetEnabled():
				role := Either(upstream, "-upstream", "-host")
				add(Interface{Interface: name, Protocol: protocol + role, Address: addr(h.GetAddress()), Elected: addr(h.GetQuerier()), Count: int(h.GetGroupCount())},
					h.GetDrops() != nil, false)
			case i.GetEnabled():
				add(Interface{Interface: name, Protocol: protocol, Address: addr(i.GetAddress()), Elected: addr(i.GetQuerier()), Count: int(i.GetGroupCount())},
					i.Drops != nil, false)
			}
		}
	}
	for l := range PIMInterfaces(root) {
		if l.GetEnabled() {
			add(Interface{Interface: l.Name, Protocol: l.protocol, Address: addr(l.GetAddress()), Elected: addr(l.GetDrAddress()), Count: len(l.Neighbor), DRReason: enum(l.DrReason)},
				l.Drops != nil, l.GetPassive())
		}
	}
	slices.SortFunc(rows, func(a, b Interface) int {
		return cmp.Or(strings.Compare(a.Interface, b.Interface), strings.Compare(a.Protocol, b.Protocol))
	})
	return rows
}

// Cells implements [Row].
func (i Interface) Cells() []string {
	return []string{i.Interface, i.Protocol, i.Status, addrCell(i.Address), addrCell(i.Elected), strconv.Itoa(i.Count), i.DRReason}
}
