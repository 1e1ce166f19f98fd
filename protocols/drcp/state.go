package drcp

import (
	"fmt"
	"slices"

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
	Forming  Status = iota
	Formed          // every configured IPL works
	Degraded        // some does not, but a neighbour is reached
	Isolated
)

// SystemState is one system that can be reached, or this one.
type SystemState struct {
	Number   uint8
	Via      string // the IPP, or nothing for this system
	Gateway  bool
	Gateways lag.Mask
	Links    []uint16
	Ports    lag.Mask // the conversations of those
	Partner  lag.Partner
}

// IPPState is an intra-portal port.
type IPPState struct {
	Counters

	Name       string
	Receive    Receive
	Use        lag.Use
	Mismatches []Mismatch
}

// Counters count an IPP's DRCPDUs.
type Counters struct {
	Received, Sent, Illegal uint64
}

// State follows [Engine.Settle]. It takes the port conversations of each link.
func (e *Engine) State(verdict lag.Verdict, gatewayDigest lag.Digest, carried map[uint16]*lag.Mask) *State {
	state := &State{Status: Formed, Agreed: e.view.agreed, Key: verdict.Key, GatewayDigest: gatewayDigest}
	var links []uint16
	for s := range e.view.present {
		system := SystemState{Number: s.Number(), Gateway: s.Gateway, Gateways: e.owned[s.Number()], Partner: s.Partner}
		if way := e.view.ways[s.Number()]; way >= lag.FirstIPL {
			system.Via = e.ipps[way-lag.FirstIPL].name
		}
		for _, p := range s.Ports {
			if slices.Contains(links, p.Link) {
				state.Problems = append(state.Problems, fmt.Sprintf("two members have the link number %d", p.Link))
			}
			system.Links, links = append(system.Links, p.Link), append(links, p.Link)
			if mask := carried[p.Link]; mask != nil {
				system.Ports.Merge(mask)
			}
		}
		if s.Partner != (lag.Partner{}) && s.Partner != verdict.Partner {
			state.Problems = append(state.Problems, fmt.Sprintf("system %d has the partner %v, and the portal %v", s.Number(), s.Partner, verdict.Partner))
		}
		state.Systems = append(state.Systems, system)
	}
	for _, i := range e.ipps {
		state.IPPs = append(state.IPPs, IPPState{Counters: i.counters, Name: i.name, Receive: i.received, Use: i.use, Mismatches: i.mismatches})
		for _, problem := range i.problems() {
			state.Status, state.Problems = Degraded, append(state.Problems, i.name+": "+problem)
		}
	}
	if len(state.Systems) < int(e.config.Systems) {
		state.Status, state.Problems = Degraded, append(state.Problems, fmt.Sprintf("%d of %d systems are reached", len(state.Systems), e.config.Systems))
	}
	if verdict.Forming {
		state.Status = Forming
	} else if verdict.Isolated {
		state.Status = Isolated
	}
	return state
}

func (i *ipp) problems() (problems []string) {
	switch i.received {
	case Disabled:
		return []string{"the link is down or missing"}
	case Expired, Defaulted:
		return []string{fmt.Sprintf("system %d is not heard", i.Neighbor)}
	case Current:
		if i.heard.Home.Hears>>i.config.Number&1 == 0 {
			return []string{fmt.Sprintf("system %d does not hear us", i.Neighbor)}
		}
	case Mismatched:
	}
	for _, m := range i.mismatches {
		problems = append(problems, m.String())
	}
	return problems
}
