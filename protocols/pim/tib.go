package pim

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/share"
	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/pim/internal/failure"
	"github.com/coppice-net/coppice/protocols/pim/internal/lhr"
	"github.com/coppice-net/coppice/protocols/pim/internal/rp"
	"github.com/coppice-net/coppice/protocols/pim/internal/timing"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Bounds on what the network can make the TIB store, besides those of the settings.
const (
	maxSourcesPerGroup = 16384
	maxFlows           = 65536
)

// tibParts is what the routes are handed of the rest of the engine.
type tibParts struct {
	family     inet.Family
	clock      *timing.Clock
	config     *Config
	kernel     engine.Kernel
	local      *localAddresses
	out        *output
	interfaces *interfaceTable
	rps        *rp.Set
	failures   *failure.Agent
}

// The tib is the Tree Information Base of RFC 7761 §4.1: all (*,G) and (S,G) state.
type tib struct {
	tibParts

	groups       table.Table[netip.Addr, []*route] // each sorted by source, so (*,G) is first
	roots        rootTable
	rpas         rpaTable
	reachability reachability
	tunnel       *iface // where Registers come in
	refusals     refusalTable
	autoRPRuns   bool
	msdp         sourceExchange

	legs      legTable
	room      *forwarding.Room
	switching slots.Set[*pathSwitch]
	floods    slots.Set[*flood]

	// How many there are of these.
	routes, wildcards, flows, asserts, extended, denseLinks, coveredLinks int

	lhrPool   lhr.Pool
	lhrPolicy *lhr.Policy
	budget    qos.Budget

	marked    []*route // for review
	sweeps    sweeper
	publisher publisher
}

func newTIB(parts tibParts) *tib {
	t := &tib{
		tibParts:  parts,
		groups:    table.NewSorted[[]*route](table.GroupKeys()),
		lhrPool:   lhr.Pool{Max: parts.config.LHR.Max, MaxPerNeighbor: parts.config.LHR.MaxPerNeighbor},
		lhrPolicy: lhrPolicy(parts.config.LHR),
		budget:    qos.Budget{},
		room:      &forwarding.Room{},
		publisher: publisher{out: parts.out},
	}
	t.roots = newRootTable(t)
	t.rpas = rpaTable{tib: t, byAddr: map[netip.Addr]*rpa{}}
	t.reachability = newReachability(t)
	t.refusals = refusalTable{tib: t, byChannel: map[inet.Channel]*refusal{}}
	t.legs = legTable{tib: t}
	t.sweeps = newSweeper(t)
	t.tunnel = newInterface(engine.RegisterTunnel, t, nil)
	t.msdp = newSourceExchange(t)
	return t
}

func searchSource(routes []*route, source netip.Addr) (at int, found bool) {
	return slices.BinarySearchFunc(routes, source, func(r *route, a netip.Addr) int { return r.source().Compare(a) })
}

// find returns a channel's route, or nil.
func (t *tib) find(c inet.Channel) *route {
	routes := t.groups.Get(c.Group)
	if at, found := searchSource(routes, c.Source); found {
		return routes[at]
	}
	return nil
}

// findOn returns a channel's state on an interface, or nil.
func (t *tib) findOn(c inet.Channel, i *iface) *downstream {
	if r := t.find(c); r != nil {
		return r.on(i)
	}
	return nil
}

// obtain returns a channel's route, which is new if there was none. A route that is left
// with no state is deleted by its review.
func (t *tib) obtain(c inet.Channel) *route {
	routes := t.groups.Get(c.Group)
	at, found := searchSource(routes, c.Source)
	if found {
		return routes[at]
	}
	r := &route{
		group:    c.Group,
		wildcard: c.IsAnySource(),
		sptBit:   !c.IsAnySource(),
		since:    t.clock.Now(),
		epoch:    t.sweeps.epoch,
	}
	if r.wildcard {
		t.roots.obtain(t.rootOfGroup(c.Group)).add(r)
	} else {
		t.roots.obtainSource(c).add(r)
	}
	if routes == nil {
		routes = r.inline.group[:0]
	}
	t.groups.Set(c.Group, slices.Insert(routes, at, r))
	t.count(r, 1)
	r.hop = r.root.choose(r.group, nil)
	r.mark()
	r.followMode()
	return r
}

// rootOfGroup returns RP(G), or the unspecified address if the group has none.
func (t *tib) rootOfGroup(group netip.Addr) netip.Addr {
	return cmp.Or(t.rps.Of(group), t.family.Zero())
}

func (t *tib) delete(r *route) {
	r.keepOctets()
	routes := t.groups.Get(r.group)
	if len(routes) == 1 {
		t.groups.Delete(r.group)
	} else {
		at, _ := searchSource(routes, r.source())
		t.groups.Set(r.group, slices.Delete(routes, at, at+1))
	}
	t.count(r, -1)
	r.deleted = true
	r.endFlood()
	r.endSwitch()
	r.root.remove(r)
}

func (t *tib) count(r *route, n int) {
	t.routes += n
	if r.wildcard {
		t.wildcards += n
	}
}

// admits reports whether a channel has a route, or the network may make us create one. The
// request has come by an interface, or from the last daemon if that is nil.
func (t *tib) admits(c inet.Channel, by *iface) bool {
	routes := t.groups.Get(c.Group)
	if _, found := searchSource(routes, c.Source); found {
		return true
	}
	tooManyGroups := len(routes) == 0 && t.config.MaxGroups > 0 && t.groups.Len() >= t.config.MaxGroups
	held := 0
	if by != nil {
		held = by.downstream.Len() + by.flows
	}
	return share.Admits(t.config.MaxRoutes, t.routes, held) && share.Admits(maxSourcesPerGroup, len(routes), held) && !tooManyGroups
}

// routable reports whether a packet or a neighbour may name a channel.
func (t *tib) routable(c inet.Channel) bool {
	return inet.FamilyOf(c.Group) == t.family && inet.IsRoutableGroup(c.Group) && !t.leftToOthers(c.Group) &&
		inet.FamilyOf(c.Source) == t.family && inet.IsRoutableSource(c.Source)
}

func (t *tib) noteInterests(interests []engine.Interest) {
	for _, interest := range interests {
		i := t.interfaces.byName[interest.Interface]
		if i == nil || t.leftToOthers(interest.Channel.Group) {
			continue
		}
		if interest.Channel.IsAnySource() {
			i.setHints(interest.Channel.Group, interest.Hints)
		}
		r := t.obtain(interest.Channel)
		r.obtainOn(i).want = interest.Want
		r.mark()
	}
}

func (t *tib) modeOf(group netip.Addr) Mode {
	if len(t.config.Dense)+t.denseLinks+len(t.rpas.byAddr) == 0 {
		return Sparse
	}
	mapping := t.rps.Lookup(group)
	switch {
	case mapping.Bidir:
		return Bidir
	case mapping.RP.IsValid(), t.config.SSM.Contains(group):
		return Sparse
	case t.denseLinks > 0, t.config.Dense.Contains(group):
		return Dense
	default:
		return Sparse
	}
}

// countDenseLink counts an interface that has become dense, or is no longer. While there
// is any, the groups that have no RP are dense.
func (t *tib) countDenseLink(dense bool) {
	hadAny := t.denseLinks > 0
	if dense {
		t.denseLinks++
	} else {
		t.denseLinks--
	}
	if hadAny != (t.denseLinks > 0) {
		t.out.globalChanged = true // for the discovery of sources
		t.sweeps.anySourceGroups(t.family.AllGroups())
	}
}

// discovery says which new sources the dataplane must report in groups that have no route.
func (t *tib) discovery() forwarding.Discovery {
	onlySSM := len(t.rps.Mappings()) == 0 && !t.config.EmbeddedRP && len(t.config.Dense)+t.denseLinks == 0
	switch {
	case len(t.config.Proxied) > 0: // a source below a proxy is forwarded unasked
		return forwarding.AllSources
	case onlySSM:
		return forwarding.NoSources
	case slices.Equal(t.config.SSM, inet.SSMRanges(t.family)):
		return forwarding.OutsideSSM
	default:
		return forwarding.AllSources
	}
}
