package drcp

import (
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// State is the portal, for telemetry.
type State struct {
	Status  Status
	Agreed  bool
	Key     uint16
	Systems []SystemState
	IPPs    []IPPState
	// Problems says in words what keeps the portal from being whole.
	Problems []string

	GatewayDigest lag.Digest
}

// Status is the portal at a glance.
type Status uint8

// The statuses.
const (
	Forming  Status = iota // a new system waits to hear its neighbours
	Formed                 // every configured IPL works
	Degraded               // some does not, but a neighbour is reached
	Isolated               // no neighbour is reached
)

// SystemState is one system that can be reached, or this one.
type SystemState struct {
	Number   uint8
	Via      string // the IPP, or nothing for this system
	Gateway  bool
	Gateways lag.Mask // its gateway conversations
	Links    []uint16 // the numbers of its links that distribute
	Ports    lag.Mask // the conversations of those links
	Partner  lag.Partner
}

// IPPState is an intra-portal port.
type IPPState struct {
	Counters

	Name       string
	Receive    ReceiveState
	Use        lag.Use
	Mismatches []Mismatch
}

// Counters count an IPP's DRCPDUs.
type Counters struct {
	Received, Sent, Illegal uint64
}

func (e *Engine) state(carried map[uint16]*lag.Mask) *State {
	state := &State{Agreed: e.view.agreed, Key: e.directive.Key, GatewayDigest: e.gatewayDigest}
	for s := range e.view.all {
		state.Systems = append(state.Systems, e.systemState(s, carried))
	}
	for _, i := range e.ipps {
		state.IPPs = append(state.IPPs, IPPState{Counters: i.counters, Name: i.name, Receive: i.receive, Use: i.use, Mismatches: i.mismatches})
	}
	iplProblems := e.iplProblems(len(state.Systems))
	state.Problems = append(e.memberProblems(), iplProblems...)
	switch {
	case e.directive.Forming:
		state.Status = Forming
	case e.directive.Isolated:
		state.Status = Isolated
	case len(iplProblems) > 0:
		state.Status = Degraded
	default:
		state.Status = Formed
	}
	return state
}

func (e *Engine) systemState(s *wire.System, carried map[uint16]*lag.Mask) SystemState {
	state := SystemState{Number: s.Number(), Gateway: s.Gateway, Gateways: e.gatewayMasks[s.Number()], Partner: s.Partner}
	if direction := e.view.directions[s.Number()]; direction >= lag.FirstIPL {
		state.Via = e.ipps[direction-lag.FirstIPL].name
	}
	for _, p := range s.Ports {
		state.Links = append(state.Links, p.Link)
		if mask := carried[p.Link]; mask != nil {
			state.Ports.Merge(mask)
		}
	}
	return state
}

func (e *Engine) memberProblems() (problems []string) {
	var links []uint16
	for s := range e.view.all {
		for _, p := range s.Ports {
			if slices.Contains(links, p.Link) {
				problems = append(problems, fmt.Sprintf("two members have the link number %d", p.Link))
			}
			links = append(links, p.Link)
		}
		if s.Partner != (lag.Partner{}) && s.Partner != e.directive.Partner {
			problems = append(problems, fmt.Sprintf("system %d has the partner %v, and the portal %v", s.Number(), s.Partner, e.directive.Partner))
		}
	}
	return problems
}

// iplProblems takes the number of systems that are reached.
func (e *Engine) iplProblems(reached int) (problems []string) {
	for _, i := range e.ipps {
		for _, problem := range i.problems() {
			problems = append(problems, i.name+": "+problem)
		}
	}
	if reached < int(e.config.Systems) {
		problems = append(problems, fmt.Sprintf("%d of %d systems are reached", reached, e.config.Systems))
	}
	return problems
}

func (i *ipp) problems() (problems []string) {
	switch i.receive {
	case Disabled:
		return []string{"the link is down or missing"}
	case Expired, Defaulted:
		return []string{fmt.Sprintf("system %d is not heard", i.config.Neighbor)}
	case Current:
		if !hears(&i.heard.Home, i.portal.Number) {
			return []string{fmt.Sprintf("system %d does not hear us", i.config.Neighbor)}
		}
	case Mismatched:
		for _, m := range i.mismatches {
			problems = append(problems, m.String())
		}
	}
	return problems
}
