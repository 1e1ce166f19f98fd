package show

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// What [Placements] and [FastPathLinks] need.
const (
	PlacementsPath    = RoutesPath + "/fast-path"
	FastPathLinksPath = "/interfaces/interface/state/fast-path"
)

// reasonsForTC each end the sentence "It stays on tc, since ...". LINK stands for the interface concerned.
var reasonsForTC = map[gen.E_CoppiceFastPath_Reason]string{
	gen.CoppiceFastPath_Reason_PENDING:             "the fast path has not been set up for it yet, or has no room",
	gen.CoppiceFastPath_Reason_SHARED_TREE:         "it is a (*,G) route",
	gen.CoppiceFastPath_Reason_NO_COPIES:           "it has no outgoing interface",
	gen.CoppiceFastPath_Reason_NOT_FROM_LINK:       "its packets do not come from a link",
	gen.CoppiceFastPath_Reason_REGISTERING:         "its packets go to the RP in Registers too",
	gen.CoppiceFastPath_Reason_RESERVED:            "it has a QoS reservation",
	gen.CoppiceFastPath_Reason_TRANSLATED:          "a translation takes its packets",
	gen.CoppiceFastPath_Reason_KEEPS_ORDER:         "it is merged, and must keep its order",
	gen.CoppiceFastPath_Reason_SPARE_LEG_FORWARDED: "it is a spare leg that has listeners of its own",
	gen.CoppiceFastPath_Reason_LOCAL_LISTENER:      "a program on this machine has joined the group",
	gen.CoppiceFastPath_Reason_HAIRPIN:             "LINK is both an incoming and an outgoing interface",
	gen.CoppiceFastPath_Reason_LINK_KIND:           "LINK is a kind of link that the fast path does not serve",
	gen.CoppiceFastPath_Reason_LINK_DOWN:           "LINK is down or missing",
	gen.CoppiceFastPath_Reason_FOREIGN_PROGRAM:     "LINK has someone else's XDP program",
	gen.CoppiceFastPath_Reason_ATTACH_FAILED:       "LINK has refused the XDP program",
	gen.CoppiceFastPath_Reason_STACKED_LINKS:       "other interfaces receive by way of LINK",
	gen.CoppiceFastPath_Reason_QUEUES:              "XDP would bypass the queues of LINK",
	gen.CoppiceFastPath_Reason_SMALLER_MTU:         "LINK has a smaller MTU than the incoming interface",
	gen.CoppiceFastPath_Reason_DRIVER_REFUSES:      "the driver of LINK cannot take the frames of native XDP",
	gen.CoppiceFastPath_Reason_DIFFERENT_MAC:       "generic XDP needs one MAC address on all outgoing interfaces, and LINK has another",
}

// ReasonForTC says in words why a route or an interface is not on the fast path. It is empty for no reason.
func ReasonForTC(reason gen.E_CoppiceFastPath_Reason, link string) string {
	return strings.Replace(reasonsForTC[reason], "LINK", link, 1)
}

// A Placement says where a route is forwarded.
type Placement struct {
	Source    netip.Addr `json:"source"`
	Group     netip.Addr `json:"group"`
	Path      string     `json:"path"`
	Reason    string     `json:"reason,omitzero"`
	Interface string     `json:"interface,omitzero"`
	ByTC      uint32     `json:"tc-packets"`

	words string
}

// Placements returns those of all routes, or none while the fast path is off.
func Placements(root *tree.Node) (rows []Placement) {
	for key, r := range Global(root).Route {
		if p := r.FastPath; p != nil {
			rows = append(rows, Placement{
				Source: addr(key.Source), Group: addr(key.Group), Path: enum(p.Path), Reason: enum(p.Reason),
				Interface: p.GetInterface(), ByTC: p.GetTcPackets(), words: ReasonForTC(p.Reason, p.GetInterface()),
			})
		}
	}
	slices.SortFunc(rows, func(a, b Placement) int { return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source)) })
	return rows
}

// Cells implements [Row].
func (p Placement) Cells() []string {
	return Channel{p.Source, p.Group}.cells(p.Path, strconv.FormatUint(uint64(p.ByTC), 10), p.words)
}

// A FastPathLink says whether what an interface brings may take the fast path.
type FastPathLink struct {
	Interface string `json:"interface"`
	Mode      string `json:"mode"`
	Packets   uint64 `json:"packets"`
	Reason    string `json:"reason,omitzero"`
	Cause     string `json:"cause,omitzero"`

	words string
}

// FastPathLinks returns the interfaces that route multicast, or none while the fast path is off.
func FastPathLinks(root *tree.Node) (rows []FastPathLink) {
	var all gen.Root
	root.Read(&all)
	for _, name := range slices.Sorted(maps.Keys(all.Interface)) {
		if p := all.Interface[name].FastPath; p != nil {
			rows = append(rows, FastPathLink{
				Interface: name, Mode: enum(p.Mode), Packets: p.GetPackets(), Reason: enum(p.Reason), Cause: p.GetCause(),
				words: ReasonForTC(p.Reason, name),
			})
		}
	}
	return rows
}

// Cells implements [Row].
func (l FastPathLink) Cells() []string {
	if l.Cause != "" {
		l.words += ": " + l.Cause
	}
	return []string{l.Interface, l.Mode, strconv.FormatUint(l.Packets, 10), l.words}
}
