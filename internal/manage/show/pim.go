package show

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// What [Routes] and [Neighbors] need.
const (
	RoutesPath    = "PIM/global/routes/route/state"
	NeighborsPath = "PIM/interfaces"
)

// A Route is a multicast route.
type Route struct {
	Source   netip.Addr `json:"source"`
	Group    netip.Addr `json:"group"`
	Incoming string     `json:"incoming-interface,omitzero"`
	Neighbor netip.Addr `json:"upstream-neighbor,omitzero"`
	State    string     `json:"upstream-state"`
	Outgoing []string   `json:"outgoing-interfaces"`
	Packets  uint64     `json:"packets"`
	Octets   uint64     `json:"octets"`
	Created  time.Time  `json:"created"`
	Tree     string     `json:"tree"`
	Mode     string     `json:"mode"`
	// The second incoming interface, during a switch or with live-live.
	SwitchPhase     string `json:"switch-phase,omitzero"`
	SwitchInterface string `json:"switch-interface,omitzero"`
	Protection      string `json:"protection,omitzero"`
	// Where the reverse path is known from, and the feeds on which the route is reported.
	RPFOrigin string   `json:"rpf-origin,omitzero"`
	RPFPrefix string   `json:"rpf-prefix,omitzero"`
	Reported  []string `json:"reported-interfaces,omitzero"`

	LastPacket time.Time `json:"last-packet,omitzero"`
	// Drops has the reasons that have a count.
	Drops map[string]uint64 `json:"drops,omitzero"`
}

// Routes returns the routes of both families.
func Routes(root *tree.Node) (rows []Route) {
	for key, r := range Global(root).Route {
		rows = append(rows, Route{
			Source: addr(key.Source), Group: addr(key.Group), Incoming: r.GetIncomingInterface(), Neighbor: addr(r.GetUpstreamNeighbor()),
			State: enum(r.UpstreamState), Outgoing: list(r.OutgoingInterfaces), Mode: strings.TrimPrefix(enum(r.Mode), "PIM_MODE_"),
			Tree: enum(r.Tree), SwitchPhase: enum(r.GetSwitch().GetPhase()), SwitchInterface: r.GetSwitch().GetInterface(),
			Protection: enum(r.Protection), Packets: r.GetCounters().GetPackets(), Octets: r.GetCounters().GetOctets(), Created: wallTime(r.GetCreated()),
			RPFOrigin: enum(r.RpfOrigin), RPFPrefix: r.GetRpfPrefix(), Reported: r.ReportedInterfaces,
			LastPacket: wallTime(r.GetCounters().GetLastPacket()), Drops: dropsOf(r.GetDrops()),
		})
	}
	slices.SortFunc(rows, func(a, b Route) int { return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source)) })
	return rows
}

func dropsOf(d *gen.NetworkInstance_Protocol_Pim_Global_Route_Drops) map[string]uint64 {
	drops := map[string]uint64{
		"wrong-interface": d.GetWrongInterface(), "looped": d.GetLooped(), "ttl-expired": d.GetTtlExpired(),
		"too-big": d.GetTooBig(), "policed": d.GetPoliced(), "send-failed": d.GetSendFailed(),
	}
	maps.DeleteFunc(drops, func(_ string, count uint64) bool { return count == 0 })
	if len(drops) == 0 {
		return nil
	}
	return drops
}

// Cells implements [Row].
func (r Route) Cells() []string {
	if r.Mode != "SPARSE" { // each has only one kind of tree
		r.Tree = r.Mode
	}
	second := r.SwitchPhase + " " + r.SwitchInterface
	if !slices.Contains([]string{"", "PROTECTED", "PENDING"}, r.Protection) {
		second = "unprotected: " + r.Protection
	}
	return Channel{r.Source, r.Group}.cells(
		r.Incoming, addrCell(r.Neighbor), r.State, List(r.Outgoing),
		strconv.FormatUint(r.Packets, 10), strconv.FormatUint(r.Octets, 10), distance(r.Created),
		r.Tree, strings.TrimSpace(second), r.RPFOrigin,
	)
}

// A Neighbor is a PIM neighbour.
type Neighbor struct {
	Interface   string     `json:"interface"`
	Address     netip.Addr `json:"address"`
	Priority    *uint32    `json:"dr-priority,omitzero"`
	DR          bool       `json:"is-dr"`
	Established time.Time  `json:"established"`
	Expires     time.Time  `json:"expires,omitzero"`
}

// A PIMInterface is PIM on one interface, in one family.
type PIMInterface struct {
	gen.NetworkInstance_Protocol_Pim_Interface

	Name, protocol string
}

// PIMInterfaces yields each interface below [NeighborsPath], once for each family.
func PIMInterfaces(root *tree.Node) iter.Seq[*PIMInterface] {
	return func(yield func(*PIMInterface) bool) {
		for _, entry := range cmp.Or(Find(root, NeighborsPath), &tree.Node{}).Children {
			v4 := &PIMInterface{Name: entry.Key, protocol: "PIM"}
			v6 := &PIMInterface{Name: entry.Key, protocol: "PIMv6"}
			entry.Read(&v4.NetworkInstance_Protocol_Pim_Interface)
			entry.Find(tree.Step{Schema: entry.Schema.Child("ipv6")}).Read(&v6.NetworkInstance_Protocol_Pim_Interface)
			v6.Enabled = new(v4.GetEnabled() && v6.GetEnabled())
			v6.Passive = v4.Passive
			if !yield(v4) || !yield(v6) {
				return
			}
		}
	}
}

// Neighbors returns the neighbours of both families.
func Neighbors(root *tree.Node) (rows []Neighbor) {
	for link := range PIMInterfaces(root) {
		for address, n := range link.Neighbor {
			rows = append(rows, Neighbor{
				Interface: link.Name, Address: addr(address), Priority: n.DrPriority, DR: n.GetDrAddress() == address,
				Established: wallTime(n.GetNeighborEstablished()), Expires: wallTime(n.GetNeighborExpires()),
			})
		}
	}
	slices.SortFunc(rows, func(a, b Neighbor) int {
		return cmp.Or(strings.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address))
	})
	return rows
}

// Cells implements [Row].
func (n Neighbor) Cells() []string {
	priority := ""
	dr := "no"
	if n.Priority != nil {
		priority = strconv.FormatUint(uint64(*n.Priority), 10)
	}
	if n.DR {
		dr = "yes"
	}
	return []string{n.Interface, n.Address.String(), priority, dr, distance(n.Established), distance(n.Expires)}
}
