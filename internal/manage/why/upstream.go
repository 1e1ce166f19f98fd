package why

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// isMissed reports whether the stream is wanted here, and does not come.
func (q *inquiry) isMissed() bool { return q.moved.packets == 0 && len(q.outgoing()) > 0 }

func (q *inquiry) explainUpstream() {
	if q.explainTranslation() {
		return
	}
	r := q.route
	if r.Tree == gen.Route_Tree_SHARED && r.UpstreamState == gen.Route_UpstreamState_NOT_JOINED && q.shared != nil && r != q.shared {
		q.say("This router has no need to join the source's own tree. It is to come down the shared one.")
		r = q.shared
	}
	in, root := r.GetIncomingInterface(), "the source"
	if r.Tree == gen.Route_Tree_SHARED {
		root = "the RP " + r.GetRendezvousPoint()
	}
	if q.explainInboundBoundary() {
		return
	}
	missed := q.isMissed() && len(r.ReportedInterfaces) == 0 // a feed needs no way to an RP
	switch r.UpstreamState {
	case gen.Route_UpstreamState_NO_ROUTE:
		q.blameIf(missed, NoRoute, "", "There is no unicast route to %s.", root)
	case gen.Route_UpstreamState_NO_INTERFACE:
		q.blameIf(missed, NoInterface, in, "The unicast route to %s leaves by an interface that is down, or has no PIM.", root)
	case gen.Route_UpstreamState_NO_NEIGHBOR:
		q.blameIf(missed, NoNeighbor, in, "The next hop towards %s, on %s, is not a PIM neighbour.", root, in)
	case gen.Route_UpstreamState_NO_RP:
		q.blameIf(missed, NoRP, "", "The group has no RP, so only listeners that name the source can get it.")
	case gen.Route_UpstreamState_NO_UPSTREAM:
		q.blameIf(missed, NoUpstream, "", "No upstream link of this proxy is up and offers it.")
	default:
		q.say("%s.", soundUpstream(r, root))
	}
	q.explainAutoRP(r)
	q.explainReversePath(r)
	q.explainFeeds(r)
	q.explainDetour(r)
	if r.Tree == gen.Route_Tree_REGISTER {
		q.say("Its packets are to come in Registers.")
	}
	if r.RegisterState == gen.Route_RegisterState_JOIN {
		q.say("This router sends its packets to the RP in Registers.")
	}
	if s := r.GetSwitch(); s.GetInterface() != "" {
		q.say("A second way in, on %s, is in the phase %v.", s.GetInterface(), s.Phase)
	}
}

func soundUpstream(r *route, root string) string {
	in := r.GetIncomingInterface()
	atRP := "This router is the group's RP, and waits for sources to register"
	if isBidir(r) {
		atRP = "This router has the group's RP address, or is on its link"
	}
	return map[gen.E_Route_UpstreamState]string{
		gen.Route_UpstreamState_JOINED:      fmt.Sprintf("This router has joined it at %s on %s, towards %s", r.GetUpstreamNeighbor(), in, root),
		gen.Route_UpstreamState_NOT_JOINED:  "This router has no need to join it",
		gen.Route_UpstreamState_CONNECTED:   "The source is on " + in,
		gen.Route_UpstreamState_LOCAL:       "The source is this machine",
		gen.Route_UpstreamState_AT_RP:       atRP,
		gen.Route_UpstreamState_FLOODED:     "The group is dense, so its sources come unasked",
		gen.Route_UpstreamState_PRUNED:      "Nobody here needs it, so this router prunes it on " + in,
		gen.Route_UpstreamState_AT_BOUNDARY: fmt.Sprintf("The boundary on %s holds back the Join towards %s", in, root),
		gen.Route_UpstreamState_PROXIED:     "This proxy has asked for it on " + in,
	}[r.UpstreamState]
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

func (q *inquiry) explainArrivals() {
	in := q.route.GetIncomingInterface()
	if q.moved.packets > 0 {
		q.say("%d packets came while we looked.", q.moved.packets)
		q.explainHealth(in)
		return
	}
	if !q.isMissed() {
		return
	}
	for _, f := range show.DataplaneFaults(q.root) {
		if f.Subject == in && slices.Contains([]string{"ATTACH", "SHADOWED"}, f.Step) || f.Step == "INSTALL_ROUTES" {
			q.blame(DaemonFault, in, "The daemon has the fault %s on %s: %s.", f.Step, f.Subject, f.Cause)
		}
	}
	last := "It has never come."
	if at := q.route.GetCounters().GetLastPacket(); at != 0 {
		last = fmt.Sprintf("It last came at %s.", time.Unix(0, int64(at)).Format(time.TimeOnly))
	}
	switch {
	case len(q.Causes) > 0:
	case q.moved.wrongInterface > 0:
		q.blame(WrongInterface, in, "%d packets came by another interface than %s, and failed the RPF check.", q.moved.wrongInterface, cmp.Or(in, "the Registers'"))
	case in == "":
		q.blame(Silent, "", "Nothing came while we looked. %s", last)
	default:
		q.blame(Silent, in, "Nothing came on %s while we looked. %s", in, last)
		q.explainActiveBackup(in)
	}
}

func (q *inquiry) explainHealth(in string) {
	h, m := q.route.Health, &q.moved
	alarmed := func(t alarm.Type) bool { return slices.Contains(h.GetFaults(), t.String()) }
	// While packets are reordered, one that is missing now may yet come.
	lost := m.lost > 0 && (m.reordered == 0 || alarmed(alarm.Loss))
	switch {
	case lost:
		q.blame(Loss, in, "%d were missing by their sequence numbers, so they are lost before this router.", m.lost)
	case m.sync > 0:
		q.blame(Garbled, in, "%d packets of its transport stream were out of sync.", m.sync)
	case m.continuity > 0 && m.repeated == 0:
		q.blame(Loss, in, "Its transport stream had %d continuity errors, so it is damaged before this router.", m.continuity)
	case q.channel.IsAnySource():
	case h == nil:
		q.say("The group is not monitored, so loss before this router does not show here.")
	case h.Lost == nil && (h.Counters == nil || h.Counters.ContinuityErrors == nil):
		q.say("Its packets have no numbers, so loss before this router does not show here.")
	}
	if m.repeated > 0 {
		q.blame(Repeats, in, "%d of them had come before.", m.repeated)
	}
	if alarmed(alarm.Rate) && !lost {
		q.blame(WrongRate, in, "It has left its expected rate, and has %d kbit/s.", h.GetCounters().GetBitRate()/1000)
	}
}
