package autorp

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// MaxCandidateRanges is how many ranges a candidate may have. They then fit one message of 1,280 octets.
const MaxCandidateRanges = 200

// Config holds the settings of the three roles. The zero Config turns them all off.
type Config struct {
	// Listen learns mappings and relays messages. A candidate or an agent does so in any case.
	Listen bool
	// Agents holds those whose mappings are believed and relayed.
	Agents inet.AllowList

	Candidate Candidate
	Agent     Agent
}

// Enabled reports whether any role is on.
func (c Config) Enabled() bool {
	return c.Listen || c.Candidate.Addr.IsValid() || c.Agent.Addr.IsValid()
}

// Origin says how a role sends its messages. The role is taken while Addr is one of the router's own.
type Origin struct {
	Addr     netip.Addr
	Interval time.Duration // at least a second
	HoldTime time.Duration // zero selects three intervals and a second
	Scope    uint8         // the TTL
}

func (o Origin) holdTime() time.Duration { return cmp.Or(o.HoldTime, 3*o.Interval+time.Second) }

// Candidate offers the router as an RP.
type Candidate struct {
	Origin

	Ranges []wire.Range
}

// Agent makes the router a mapping agent.
type Agent struct {
	Origin

	// Accepted says which candidates may stand for which groups. With none, any may stand for any.
	Accepted []Acceptance
}

// An Acceptance lets some candidates announce the ranges that lie within some groups.
type Acceptance struct {
	Candidates netip.Prefix
	Groups     []netip.Prefix
}

func (a Agent) accepts(candidate netip.Addr, groups netip.Prefix) bool {
	return len(a.Accepted) == 0 || slices.ContainsFunc(a.Accepted, func(rule Acceptance) bool {
		return rule.Candidates.Contains(candidate) && inet.AnyCovers(rule.Groups, groups)
	})
}

// InterfaceConfig holds the settings of one interface.
type InterfaceConfig struct {
	Boundary forwarding.Boundary
}
