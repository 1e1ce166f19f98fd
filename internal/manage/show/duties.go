package show

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Duty is something that the network would lose if this router were switched off now.
// A role that serves no stream, such as the DR's on an idle link, is none.
type Duty struct {
	Kind      DutyKind `json:"kind"`
	VRF       string   `json:"vrf,omitzero"` // set only where several instances are listed
	Interface string   `json:"interface,omitzero"`
	Items     []string `json:"items"` // channels, groups or addresses; sorted
}

// DutyKind is what a router does in a [Duty].
type DutyKind string

// The kinds.
const (
	Forwards   DutyKind = "forwards"  // channels, on the interface
	Registers  DutyKind = "registers" // sources on the interface, as their DR
	Collects   DutyKind = "collects"  // bidirectional groups from the interface, as its DF
	Rendezvous DutyKind = "rp"        // for ranges of groups
	Bootstraps DutyKind = "bsr"       // at an address
	Gateway    DutyKind = "gateway"   // of a portal
)

// DutyPaths returns what [Duties] needs.
func DutyPaths() []string {
	return append(RPPaths(), RoutesPath, PortalsPath, "/interfaces/interface/subinterfaces",
		"PIM/global/rendezvous-points", "PIM/global/ipv6/rendezvous-points")
}

type dutyKey struct {
	kind DutyKind
	name string
}

// dutyList holds the items of each duty.
type dutyList map[dutyKey][]string

func (l dutyList) add(kind DutyKind, name, item string) {
	l[dutyKey{kind, name}] = append(l[dutyKey{kind, name}], item)
}

// Duties returns those of both families.
func Duties(root *tree.Node) (rows []Duty) {
	found := dutyList{}
	found.addRoutes(root)
	found.addRPs(root)
	found.addPortals(root)
	for key, items := range found {
		slices.Sort(items)
		rows = append(rows, Duty{Kind: key.kind, Interface: key.name, Items: slices.Compact(items)})
	}
	slices.SortFunc(rows, func(a, b Duty) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Interface, b.Interface)) })
	return rows
}

func (l dutyList) addRoutes(root *tree.Node) {
	for key, r := range Global(root).Route {
		channel := inet.Channel{Source: addr(key.Source), Group: addr(key.Group)}.String()
		for _, name := range r.OutgoingInterfaces {
			if name != r.GetIncomingInterface() { // a bidirectional route always has that one
				l.add(Forwards, name, channel)
			}
		}
		for _, name := range r.AcceptedInterfaces {
			l.add(Collects, name, key.Group)
		}
		if r.RegisterState != gen.Route_RegisterState_UNSET {
			l.add(Registers, r.GetIncomingInterface(), channel)
		}
	}
}

// addPortals follows the routes. Every system forwards onto a portal, but only a gateway's copies pass.
func (l dutyList) addPortals(root *tree.Node) {
	for _, portal := range Portals(root) {
		if slices.ContainsFunc(portal.Systems, func(s PortalSystem) bool { return s.Via == "" && s.Gateway }) {
			l.add(Gateway, portal.Aggregate, portal.Address)
		} else {
			maps.DeleteFunc(l, func(key dutyKey, _ []string) bool { return key.name == portal.Aggregate })
		}
	}
}

func (l dutyList) addRPs(root *tree.Node) {
	own, shared := ownAddresses(root), anycastRPs(root)
	rps := RPs(root)
	for _, rp := range rps {
		outranks := func(other RP) bool {
			return other.Groups == rp.Groups && other.Priority != nil && rp.Priority != nil && *other.Priority < *rp.Priority
		}
		if own[rp.Address] && !rp.Negative && !shared[rp.Address] && !slices.ContainsFunc(rps, outranks) {
			l.add(Rendezvous, "", rp.Groups.String())
		}
		if own[rp.BSR] {
			l.add(Bootstraps, "", rp.BSR.String())
		}
	}
}

func ownAddresses(root *tree.Node) map[netip.Addr]bool {
	var all gen.Root
	root.Read(&all)
	own := map[netip.Addr]bool{}
	for _, link := range all.Interface {
		for _, sub := range link.Subinterface {
			for text := range cmp.Or(sub.Ipv4, &gen.Interface_Subinterface_Ipv4{}).Address {
				own[addr(text)] = true
			}
			for text := range cmp.Or(sub.Ipv6, &gen.Interface_Subinterface_Ipv6{}).Address {
				own[addr(text)] = true
			}
		}
	}
	return own
}

// anycastRPs returns the RP addresses that another router has too.
func anycastRPs(root *tree.Node) map[netip.Addr]bool {
	global := Global(root)
	shared := map[netip.Addr]bool{}
	for text, rp := range global.RendezvousPoint {
		shared[addr(text)] = len(rp.AnycastMembers) > 1
	}
	for text, rp := range cmp.Or(global.Ipv6, &gen.NetworkInstance_Protocol_Pim_Global_Ipv6{}).RendezvousPoint {
		shared[addr(text)] = len(rp.AnycastMembers) > 1
	}
	return shared
}

// Cells implements [Row].
func (d Duty) Cells() []string {
	kind := string(d.Kind)
	if d.VRF != "" {
		kind += " in " + d.VRF
	}
	return []string{kind, d.Interface, strconv.Itoa(len(d.Items)), List(d.Items)}
}

// Brief says in a few words how much of the duty there is.
func (d Duty) Brief() string {
	if d.Interface == "" {
		return string(d.Kind)
	}
	return fmt.Sprintf("%s %d on %s", d.Kind, len(d.Items), Plain(d.Interface))
}

// DutyHeader returns the titles of [Duty.Cells].
func DutyHeader() []string { return []string{"DUTY", "INTERFACE", "COUNT", "WHICH"} }
