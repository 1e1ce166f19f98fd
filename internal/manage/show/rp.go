package show

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// An RP is a rendezvous point for a range of groups.
type RP struct {
	Groups        netip.Prefix `json:"groups"`
	Address       netip.Addr   `json:"address"`
	Origin        string       `json:"origin"`
	Priority      *uint8       `json:"priority,omitzero"`
	BSR           netip.Addr   `json:"bsr,omitzero"`
	Bidirectional bool         `json:"bidirectional"`
	// Negative says that the groups have no RP. Address is then only that of the Auto-RP candidate that says so.
	Negative bool `json:"negative,omitzero"`
}

// RPPaths returns what [RPs] needs.
func RPPaths() []string {
	return []string{"PIM/global/rp-mappings", "PIM/global/bsr/state", "PIM/global/ipv6/bsr/state"}
}

// RPs returns the mappings of both families.
func RPs(root *tree.Node) (rows []RP) {
	global := Global(root)
	for key, m := range global.RpMapping {
		row := RP{Address: addr(key.Address), Origin: key.Origin.String(), Priority: m.Priority, Bidirectional: m.GetBidirectional(), Negative: m.GetNegative()}
		row.Groups, _ = netip.ParsePrefix(key.Groups)
		if key.Origin == gen.RpMapping_Origin_BSR {
			row.BSR = addr(global.GetBsr().GetAddress())
			if row.Address.Is6() {
				row.BSR = addr(global.GetIpv6().GetBsr().GetAddress())
			}
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b RP) int {
		return cmp.Or(a.Groups.Compare(b.Groups), a.Address.Compare(b.Address), cmp.Compare(a.Origin, b.Origin))
	})
	return rows
}

// Cells implements [Row].
func (r RP) Cells() []string {
	priority := ""
	if r.Priority != nil {
		priority = strconv.Itoa(int(*r.Priority))
	}
	mode := Either(r.Negative, "negative", Either(r.Bidirectional, "bidir", "sparse"))
	return []string{r.Groups.String(), r.Address.String(), r.Origin, priority, addrCell(r.BSR), mode}
}

const forwardersPath = "PIM/global/designated-forwarders"

// A Forwarder is a link's designated forwarder for a bidirectional RP.
type Forwarder struct {
	Interface string     `json:"interface"`
	RP        netip.Addr `json:"rendezvous-point"`
	Address   netip.Addr `json:"address,omitzero"`
	Local     bool       `json:"local"`
}

// Forwarders returns those of both families.
func Forwarders(root *tree.Node) (rows []Forwarder) {
	for key, f := range Global(root).DesignatedForwarder {
		rows = append(rows, Forwarder{key.InterfaceId, addr(key.RendezvousPoint), addr(f.GetAddress()), f.GetLocal()})
	}
	slices.SortFunc(rows, func(a, b Forwarder) int { return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.RP.Compare(b.RP)) })
	return rows
}

// Cells implements [Row].
func (f Forwarder) Cells() []string {
	return []string{f.Interface, f.RP.String(), addrCell(f.Address), Either(f.Local, "yes", "no")}
}
