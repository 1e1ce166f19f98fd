package pim

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/bsr"
	"github.com/coppice-net/coppice/protocols/pim/internal/changes"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
)

// Changing the settings. A change costs what it changes: each setting names the routes
// that depend on it, and only those are reviewed. The limits and the timers of make
// before break are read when they are needed, so they concern none.

// SetConfig changes the settings that all interfaces share. A lowered limit refuses new
// routes and keeps the present ones.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	e.clock.Tick(now)
	old := e.config
	if reflect.DeepEqual(old, config) {
		return
	}
	e.config = config
	e.tib.reachability.stale = true
	e.out.globalChanged = true // the discovery of sources depends on the settings

	for _, i := range e.interfaces.sorted() {
		i.followGlobalConfig(&old)
	}
	e.followMappings(e.rps.Configure(rpConfig(&config)))
	e.followCandidacies()
	e.followIdentity()
	e.followGroupRanges(&old)
	e.followTranslations(old.Translations)
	e.followBoundaries(old.Boundaries)
	e.followRegisterFilters(&old)
	e.followLHRConfig(old.LHR)
	e.followQoSConfig(old.QoS)
	if config.StateRefresh != old.StateRefresh {
		e.tib.sweeps.floods()
	}
	e.finishEvent()
}

// Reset forgets the settings and the RPs, once there are no interfaces left. It goes on
// asking the dataplane for the sources of proxied groups.
func (e *Engine) Reset(now engine.Instant, proxied inet.Ranges) {
	e.bsr.Reset()
	e.SetConfig(now, Config{Proxied: proxied})
	e.finishEvent()
}

// SetAddresses tells of all this machine's addresses, any of which may be an RP's.
func (e *Engine) SetAddresses(now engine.Instant, own map[netip.Addr]bool) {
	e.clock.Tick(now)
	if maps.Equal(own, e.local.all) {
		return
	}
	e.local.all = own
	e.tib.reachability.stale = true
	e.tib.sweeps.anySourceGroups(e.rps.SetAddresses(own)...)
	e.followCandidacies()
	e.followIdentity()
	e.finishEvent()
}

func rpConfig(c *Config) rp.Config {
	config := rp.Config{Embedded: c.EmbeddedRP, SSM: c.SSM, Dense: c.Dense}
	for _, static := range c.StaticRPs {
		config.Static = append(config.Static, rp.Static(static))
	}
	return config
}

// followCandidacies has a drained router stand with the worst priorities. If it withdrew,
// some groups might have no RP at all.
func (e *Engine) followCandidacies() {
	asBSR, asRP := bsr.CandidateBSR(e.config.CandidateBSR), bsr.CandidateRP(e.config.CandidateRP)
	if e.config.Drained {
		asBSR.Priority = 0
		asRP.Priority = math.MaxUint8
	}
	e.bsr.Configure(asBSR, asRP, e.local.all)
}

func (e *Engine) followBSR() {
	global := e.out.global()
	global.BSR, global.BSRPriority = e.bsr.BSR()
	e.followMappings(e.rps.Learn(e.bsr.Mappings()))
}

// followMappings follows a change of the RP-Set that affects some ranges of groups.
func (e *Engine) followMappings(affected []netip.Prefix) {
	if len(affected) == 0 {
		return
	}
	var mappings []Mapping
	for _, m := range e.rps.Mappings() {
		mappings = append(mappings, Mapping(m))
	}
	e.out.global().Mappings = mappings
	e.tib.rpas.stale = true
	e.tib.reachability.stale = true
	e.tib.sweeps.anySourceGroups(affected...)
}

func (e *Engine) followIdentity() {
	identity := e.config.LHR.Addr
	if id := e.config.RouterID; e.family == inet.IPv4 && inet.IsRoutableSource(id) {
		identity = cmp.Or(identity, id)
	}
	identity = cmp.Or(identity, e.local.lowest())
	if identity == e.local.identity {
		return
	}
	e.local.identity = identity
	e.out.global().Identity = identity
	if e.config.LHR.Enabled {
		e.tib.sweeps.groups(e.family.AllGroups())
	}
}

// followGroupRanges follows the settings that decide how some groups are routed.
func (e *Engine) followGroupRanges(old *Config) {
	sweeps := &e.tib.sweeps
	for _, r := range slices.Concat(
		changes.Between(old.SSM, e.config.SSM),
		changes.Between(old.Dense, e.config.Dense),
		changes.Between(old.Proxied, e.config.Proxied),
	) {
		sweeps.groups(r.Prefix)
	}
	if e.config.EmbeddedRP != old.EmbeddedRP {
		sweeps.groups(rp.EmbeddedGroups())
	}
	sweeps.anySourceGroups(changedPolicies(old.SPT, e.config.SPT)...)
	sweeps.groups(changedPolicies(old.LiveLive, e.config.LiveLive)...)
	sweeps.groups(changes.Between(old.OrderedGroups, e.config.OrderedGroups)...)
	e.tib.legs.configure(old.Redundant, e.config.Redundant)
}

func changedPolicies[P policy](old, next []P) (groups []netip.Prefix) {
	for _, p := range changes.Between(old, next) {
		groups = append(groups, p.groups())
	}
	return groups
}

func (e *Engine) followLHRConfig(old LHRConfig) {
	next := e.config.LHR
	e.tib.lhrPool.Max = next.Max
	e.tib.lhrPool.MaxPerNeighbor = next.MaxPerNeighbor

	// These take effect with the next Join.
	old.Max = next.Max
	old.MaxPerNeighbor = next.MaxPerNeighbor
	old.ChangesOnly = next.ChangesOnly
	if reflect.DeepEqual(old, next) {
		return
	}
	e.tib.lhrPolicy = lhrPolicy(next)
	if old.Enabled || next.Enabled {
		e.tib.sweeps.groups(e.family.AllGroups())
	}
}

func (e *Engine) followQoSConfig(old QoSConfig) {
	next := e.config.QoS
	if !next.Enabled {
		e.failures.ForgetReceived()
	}
	if !old.Enabled && !next.Enabled {
		return
	}
	sweeps := &e.tib.sweeps
	sweeps.groups(changedPolicies(old.Policies, next.Policies)...)
	for _, i := range e.interfaces.sorted() {
		if old.Links[i.link.Name] != next.Links[i.link.Name] {
			sweeps.downstream(i)
		}
	}

	// The other settings concern every route.
	old.Policies = next.Policies
	old.Links = next.Links
	if !reflect.DeepEqual(old, next) {
		sweeps.groups(e.family.AllGroups())
	}
}
