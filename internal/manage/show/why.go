package show

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An Explanation says in words what becomes of a stream at one router.
type Explanation struct {
	Channel

	Forwarded bool     `json:"forwarded"` // packets went out between the two readings
	Summary   string   `json:"summary"`
	Reasons   []string `json:"reasons"`
}

// WhyPaths returns what [Why] needs.
func WhyPaths(c inet.Channel) []string {
	group := fmt.Sprintf("[group=%v]", c.Group)
	return append(InterfacePaths(),
		"PIM/global/routes/route"+group+"/state", "PIM/global/routes/route"+group+"/branches", ReservationsPath+"/reservation"+group,
		membershipOf(c)+"/interfaces/interface/membership-groups/group"+group, membershipOf(c)+"/interfaces/interface/state/drops")
}

func membershipOf(c inet.Channel) string { return [...]string{"IGMP", "MLD"}[inet.FamilyOf(c.Group)] }

type inquiry struct {
	Explanation

	channel inet.Channel
	root    *tree.Node
	links   []Interface // of the channel's family
}

// Why explains what a router does with a channel, from two readings taken a little apart.
func Why(c inet.Channel, before, after *tree.Node) Explanation {
	q := inquiry{Explanation: Explanation{Channel: Channel(c), Reasons: []string{}}, channel: c, root: after}
	q.links = slices.DeleteFunc(Interfaces(after), func(i Interface) bool {
		return c.Group.Is6() != (i.Protocol == "PIMv6" || strings.HasPrefix(i.Protocol, "MLD"))
	})
	route := q.route(c)
	packets := q.packets(after)
	packets -= min(q.packets(before), packets)
	if route == nil && !c.IsAnySource() {
		route = q.route(inet.AnySource(c.Group))
		if isBidir(route) {
			q.say("The group is bidirectional, so one route forwards and counts all its sources.")
		} else if route != nil {
			q.say("No packet of this source has come, so it has only the route of its group.")
		}
	}
	switch {
	case route == nil:
		q.Summary = "is not forwarded: nobody has asked this router for it"
		q.explainNoRoute()
		return q.Explanation
	case len(route.OutgoingInterfaces) == 0:
		q.Summary = "is not forwarded: no interface here is to get it"
	case packets == 0:
		q.Summary = fmt.Sprintf("would be forwarded to %s, but none of its packets arrives", strings.Join(route.OutgoingInterfaces, ", "))
	default:
		q.Summary = "is forwarded to " + strings.Join(route.OutgoingInterfaces, ", ")
		q.Forwarded = true
	}
	q.explainUpstream(route, packets)
	for _, name := range slices.Sorted(maps.Keys(route.Branch)) {
		q.explainDownstream(name, route)
	}
	q.explainExclusions()
	return q.Explanation
}

func (q *inquiry) say(format string, args ...any) {
	q.Reasons = append(q.Reasons, fmt.Sprintf(format, args...))
}

type route = gen.NetworkInstance_Protocol_Pim_Global_Route

func isBidir(r *route) bool { return r.GetMode() == gen.PimTypes_PIM_MODE_PIM_MODE_BIDIR }

func (q *inquiry) route(c inet.Channel) *route {
	return global(q.root).GetRoute(c.Group.String(), c.Source.String())
}

func (q *inquiry) packets(root *tree.Node) (sum uint64) {
	for _, r := range Routes(root) {
		if r.Source == q.Source || q.channel.IsAnySource() || r.Mode == "BIDIR" {
			sum += r.Packets
		}
	}
	return sum
}

func (q *inquiry) explainUpstream(r *route, packets uint64) {
	in := r.GetIncomingInterface()
	root := "the source"
	if r.Tree == gen.Route_Tree_SHARED {
		root = "the RP " + r.GetRendezvousPoint()
	}
	atRP := "This router is the group's RP, and waits for sources to register"
	if isBidir(r) {
		atRP = "This router has the group's RP address, or is on its link"
	}
	q.say("%s.", map[gen.E_Route_UpstreamState]string{
		gen.Route_UpstreamState_JOINED:       fmt.Sprintf("This router has joined it at %s on %s, towards %s", r.GetUpstreamNeighbor(), in, root),
		gen.Route_UpstreamState_NOT_JOINED:   "This router has no need to join the source's own tree",
		gen.Route_UpstreamState_CONNECTED:    "The source is on " + in,
		gen.Route_UpstreamState_LOCAL:        "The source is this machine",
		gen.Route_UpstreamState_AT_RP:        atRP,
		gen.Route_UpstreamState_FLOODED:      "The group is dense, so its sources come unasked",
		gen.Route_UpstreamState_PRUNED:       "Nobody here needs it, so this router prunes it on " + in,
		gen.Route_UpstreamState_PROXIED:      "This proxy has asked for it on " + in,
		gen.Route_UpstreamState_NO_ROUTE:     "There is no unicast route to " + root,
		gen.Route_UpstreamState_NO_INTERFACE: fmt.Sprintf("The unicast route to %s leaves by an interface that is down, or has no PIM", root),
		gen.Route_UpstreamState_NO_NEIGHBOR:  fmt.Sprintf("The next hop towards %s, on %s, is not a PIM neighbour", root, in),
		gen.Route_UpstreamState_NO_RP:        "The group has no RP, so only listeners that name the source can get it",
		gen.Route_UpstreamState_NO_UPSTREAM:  "No upstream link of this proxy is up and offers it",
	}[r.UpstreamState])
	q.explainDetour(r)
	switch {
	case isBidir(r), r.UpstreamState == gen.Route_UpstreamState_FLOODED:
	case r.Tree == gen.Route_Tree_REGISTER:
		q.say("Its packets are to come in Registers.")
	case r.Tree == gen.Route_Tree_SHARED && in != "" && r.UpstreamState != gen.Route_UpstreamState_JOINED:
		q.say("It is to come down the shared tree, on %s.", in)
	}
	if s := r.GetSwitch(); s.GetInterface() != "" {
		q.say("A second way in, on %s, is in the phase %s.", s.GetInterface(), enum(s.Phase))
	}
	if packets > 0 {
		q.say("%d packets came while we looked.", packets)
	} else if in != "" && len(r.OutgoingInterfaces) > 0 {
		q.say("Nothing came on %s while we looked. Check that the source sends, with a large enough TTL, and ask the routers upstream.", in)
	}
}

func (q *inquiry) explainDetour(r *route) {
	d := r.GetDetour()
	hop := "on " + d.GetInterface()
	if d.GetNeighbor() != "" {
		hop = fmt.Sprintf("by %s %s", d.GetNeighbor(), hop)
	}
	switch d.GetReason() {
	case gen.State_Reason_UNSET:
	case gen.State_Reason_NO_PIM:
		q.say("The best unicast route, %s, is passed over: its next hop is not a PIM neighbour.", hop)
	case gen.State_Reason_DRAINED:
		q.say("The best unicast route, %s, is passed over: that router is being drained.", hop)
	case gen.State_Reason_DEAF:
		q.say("The best unicast route, %s, is passed over: the source's link is silent there.", hop)
	}
}

func (q *inquiry) explainDownstream(name string, r *route) {
	b := r.Branch[name]
	var who string
	switch {
	case b.GetListeners() && b.GetJoined():
		who = "Listeners and a PIM neighbour want"
	case b.GetListeners():
		who = "Listeners want"
	case b.GetJoined():
		who = "A PIM neighbour has joined"
	}
	refusals := slices.DeleteFunc(Reservations(q.root), func(v Reservation) bool {
		return v.Interface != name || !v.Refused || v.Source != q.Source && !v.Source.IsUnspecified()
	})
	asked := fmt.Sprintf("%s it on %s", cmp.Or(who, "Nobody wants"), name)
	switch {
	case isBidir(r) && name == r.GetIncomingInterface():
		q.say("What is sent on this router's side goes towards the RP, on %s.", name)
	case who == "" && slices.Contains(r.OutgoingInterfaces, name):
		q.say("It is flooded on %s, where no neighbour has pruned it.", name)
	case b.BackupState == gen.Branch_BackupState_TAKEN_OVER:
		q.say("%s. The standby has taken over there, since the other router's copies were missing.", asked)
	case b.BackupState == gen.Branch_BackupState_HANDING_OVER:
		q.say("%s. This router forwards there only until its successor does.", asked)
	case b.BackupState == gen.Branch_BackupState_STANDING_BY:
		q.say("%s. Another router is to forward there, and this one stands by with the stream joined.", asked)
	case slices.Contains(r.OutgoingInterfaces, name):
		q.say("%s.", asked)
	case name == r.GetIncomingInterface():
		if who != "" {
			q.say("%s, where it comes in, so it needs no copy there.", asked)
		}
	case who == "" && b.GetPruned():
		q.say("The neighbours on %s have pruned this source.", name)
	case who == "":
	case b.AssertState == gen.Branch_AssertState_LOSER:
		q.say("%s, but %s has won the Assert, and forwards there.", asked, b.GetAssertWinner())
	case len(refusals) > 0:
		q.say("%s, but the request for QoS is refused: %s.", asked, strings.Join(refusals[0].Errors, ", "))
	case isBidir(r):
		q.say("%s, but this router is not the designated forwarder there.", asked)
	default:
		q.say("%s, but %s.", asked, q.forwarderOn(name, r.UpstreamState == gen.Route_UpstreamState_PROXIED))
	}
}

func (q *inquiry) forwarderOn(name string, proxied bool) string {
	for _, l := range q.links {
		isPIM := strings.HasPrefix(l.Protocol, "PIM")
		switch {
		case l.Interface != name || isPIM == proxied || l.Elected == l.Address:
		case proxied:
			return fmt.Sprintf("a proxy forwards only where it is the querier, and that is %v", l.Elected)
		case l.Elected.IsValid():
			return fmt.Sprintf("it is for the DR, %v, to forward there", l.Elected)
		default:
			return "the link has no DR yet"
		}
	}
	return "another router serves that link"
}

// explainExclusions names the links whose listeners want the group, and not the source.
func (q *inquiry) explainExclusions() {
	for _, g := range Groups(q.root) {
		switch {
		case q.channel.IsAnySource() || slices.Contains(g.Include, q.Source):
		case slices.Contains(g.Excluded, q.Source):
			q.say("The listeners on %s exclude this source.", g.Interface)
		case !g.HasExclude:
			q.say("The listeners on %s ask only for %s.", g.Interface, listCell(g.Include))
		}
	}
}

func (q *inquiry) explainNoRoute() {
	q.explainExclusions()
	protocol := membershipOf(q.channel)
	listening := []string(nil)
	for _, l := range q.links {
		if l.Status != "up" && l.Status != "passive" {
			q.say("%s does not run on %s, whose status is %s.", l.Protocol, l.Interface, l.Status)
		} else if l.Protocol == protocol {
			listening = append(listening, l.Interface)
		}
	}
	wanted := slices.ContainsFunc(Groups(q.root), func(g Group) bool {
		return slices.Contains(g.Include, q.Source) || g.HasExclude && !slices.Contains(g.Excluded, q.Source)
	})
	switch {
	case wanted:
		q.Summary = "is not forwarded: listeners want it, but neither PIM nor a proxy routes it"
	case len(listening) == 0:
		q.say("%s runs on no interface, so no listener can be heard. No PIM neighbour has joined it.", protocol)
	default:
		q.say("No listener on %s has reported it, and no PIM neighbour has joined it.", listCell(listening))
	}
	for _, name := range listening {
		drops := membership(q.root, protocol)[name].GetDrops()
		if n := drops.GetFiltered() + drops.GetLimit() + drops.GetSsmExclude(); n > 0 {
			q.say("On %s, reports for some group were refused: %d by a filter, %d for a limit, and %d that named no source in the SSM range.",
				name, drops.GetFiltered(), drops.GetLimit(), drops.GetSsmExclude())
		}
	}
}

// Print writes it for people.
func (e Explanation) Print(w io.Writer) error {
	text := fmt.Appendf(nil, "%v %s.\n", inet.Channel(e.Channel), Plain(e.Summary))
	for _, reason := range e.Reasons {
		text = fmt.Appendln(text, " ", Plain(reason))
	}
	_, err := w.Write(text)
	return err
}
