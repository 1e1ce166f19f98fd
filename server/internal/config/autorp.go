package config

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

// maxAcceptances bounds the work of judging one announced range.
const maxAcceptances = 256

// An autoRPConverter converts the container auto-rp.
type autoRPConverter struct{ *converter }

func (c autoRPConverter) convert(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Global_AutoRp) autorp.Config {
	return autorp.Config{
		Listen:    model.GetListener().GetEnabled(),
		Agents:    c.prefixes(at.To("listener/config/filter-agents"), inet.IPv4, model.GetListener().GetFilterAgents()),
		Candidate: c.candidate(at.To("candidate-rp/config"), model.GetCandidateRp()),
		Agent:     c.agent(at.To("mapping-agent"), model.GetMappingAgent()),
	}
}

// originLeaves are those that a candidate and an agent have in common.
type originLeaves interface {
	GetAddress() string
	GetInterval() uint16
	GetHoldTime() uint16
	GetScope() uint8
}

func (c autoRPConverter) origin(at tree.Path, model originLeaves) autorp.Origin {
	origin := autorp.Origin{Interval: seconds(model.GetInterval()), HoldTime: seconds(model.GetHoldTime()), Scope: model.GetScope()}
	c.require(origin.HoldTime == 0 || origin.HoldTime > origin.Interval, at.To("hold-time"), "this must exceed the interval of %d s", model.GetInterval())
	if model.GetAddress() != "" {
		origin.Addr = c.router(at.To("address"), inet.IPv4, model.GetAddress())
	}
	return origin
}

func (c autoRPConverter) candidate(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Global_AutoRp_CandidateRp) autorp.Candidate {
	candidate := autorp.Candidate{Origin: c.origin(at, model)}
	positive := c.ranges(at.To("multicast-groups"), model.GetMulticastGroups())
	negative := c.prefixes(at.To("negative-groups"), inet.IPv4, model.GetNegativeGroups())
	if len(negative) > 0 {
		negative = c.ranges(at.To("negative-groups"), model.GetNegativeGroups())
	}
	for _, groups := range positive {
		candidate.Ranges = append(candidate.Ranges, wire.Range{Groups: groups})
	}
	for _, groups := range negative {
		c.require(!slices.Contains(positive, groups), at.To("negative-groups"), "%v is among the multicast-groups too", groups)
		candidate.Ranges = append(candidate.Ranges, wire.Range{Groups: groups, Negative: true})
	}
	c.require(len(candidate.Ranges) <= autorp.MaxCandidateRanges, at, "a candidate may have %d ranges, with the negative ones", autorp.MaxCandidateRanges)
	if !candidate.Addr.IsValid() {
		return autorp.Candidate{}
	}
	return candidate
}

func (c autoRPConverter) agent(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Global_AutoRp_MappingAgent) autorp.Agent {
	model = cmp.Or(model, &gen.NetworkInstance_Protocol_Pim_Global_AutoRp_MappingAgent{})
	agent := autorp.Agent{Origin: c.origin(at.To("config"), model)}
	for text, rule := range sorted(model.AcceptedCandidate) {
		at := at.To("accepted-candidates/accepted-candidate", text)
		candidates := tree.PrefixOf(text).Masked()
		c.require(candidates.Addr().Is4(), at, "Auto-RP exists only in IPv4")
		c.require(len(agent.Accepted) < maxAcceptances, at, "there may be %d of these", maxAcceptances)
		groups := c.ranges(at.To("config/multicast-groups"), rule.GetMulticastGroups())
		agent.Accepted = append(agent.Accepted, autorp.Acceptance{Candidates: candidates, Groups: groups})
	}
	if !agent.Addr.IsValid() {
		return autorp.Agent{}
	}
	return agent
}

// ranges returns some ranges, sorted and each once. No text means all groups.
func (c autoRPConverter) ranges(at tree.Path, text string) []netip.Prefix {
	list := c.groups(at, inet.IPv4, text)
	for _, p := range list {
		c.require(p.Bits() >= inet.IPv4.AllGroups().Bits(), at, "%v is not a range of groups", p)
	}
	slices.SortFunc(list, netip.Prefix.Compare)
	list = slices.Compact(list)
	c.require(len(list) <= autorp.MaxCandidateRanges, at, "there may be %d ranges", autorp.MaxCandidateRanges)
	return list[:min(len(list), autorp.MaxCandidateRanges)]
}
