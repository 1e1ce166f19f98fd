package why

import (
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
)

// autoRP returns the state of Auto-RP, or nil if that does not run or cannot concern the group.
func (q *inquiry) autoRP() *gen.NetworkInstance_Protocol_Pim_Global_AutoRp {
	state := show.Global(q.root).GetAutoRp()
	if !state.GetListener().GetActive() || q.channel.Group.Is6() {
		return nil
	}
	return state
}

// isAutoRPsOwn reports whether the channel is one of those that Auto-RP floods without a route.
func (q *inquiry) isAutoRPsOwn() bool {
	return q.autoRP() != nil && slices.Contains(wire.Groups(), q.channel.Group)
}

// explainAutoRP says what part Auto-RP has in a route's RP, or in its having none.
func (q *inquiry) explainAutoRP(r *route) {
	state := q.autoRP()
	if state == nil {
		return
	}
	lacksRP := r.UpstreamState == gen.Route_UpstreamState_NO_RP
	m, mapped := q.autoRPMapping()
	switch {
	case mapped && m.Negative && r.GetRendezvousPoint() == "":
		q.say("The Auto-RP agent %v says that %v has no RP, since the candidate %v announces it as negative.", m.Agent, m.Groups, m.Address)
	case mapped && !m.Negative && r.GetRendezvousPoint() == m.Address.String():
		q.say("The Auto-RP agent %v maps %v to the RP %v.", m.Agent, m.Groups, m.Address)
	case lacksRP && len(state.Mapping) > 0:
		q.say("No Auto-RP agent maps the group.")
	case lacksRP:
		q.say("Auto-RP has no mappings. So far %d of its messages have failed the RPF check, and filters have refused %d.",
			state.GetCounters().GetRpfFailed(), state.GetDrops().GetFiltered())
	}
	if !lacksRP {
		return
	}
	if c := state.GetCandidateRp(); c.GetAddress() != "" && !c.GetActive() {
		q.say("This router is no Auto-RP candidate, since it does not have the address %s.", c.GetAddress())
	}
	if a := state.GetMappingAgent(); a.GetAddress() != "" && !a.GetActive() {
		q.say("This router is no Auto-RP agent, since it does not have the address %s.", a.GetAddress())
	}
}

// autoRPMapping returns the best of Auto-RP's mappings for the group.
func (q *inquiry) autoRPMapping() (best show.AutoRP, found bool) {
	for _, m := range show.AutoRPs(q.root) {
		if m.Agent.IsValid() && m.Groups.Contains(q.channel.Group) && outranks(m, best) {
			best = m
		}
	}
	return best, best.Agent.IsValid()
}

func outranks(m, other show.AutoRP) bool {
	switch {
	case m.Groups != other.Groups:
		return m.Groups.Bits() > other.Groups.Bits()
	case m.Negative != other.Negative:
		return m.Negative
	default:
		return other.Address.Less(m.Address)
	}
}
