package state

import (
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// A route is PIM's or the proxy's. The model has one list for both.
type route struct {
	pim    *pim.RouteState
	proxy  *proxy.RouteState
	health *health.Status // nil unless it is monitored, or has a silent path
}

func (r *route) paths() (incoming, second string) {
	if r.pim != nil {
		return r.pim.Incoming, r.pim.Switch.Interface
	}
	return r.proxy.Incoming, r.proxy.Second
}

// silentPath returns one of two live paths that brings nothing, or no name.
func (r *route) silentPath() string {
	if r.health == nil || r.protection().Status != forwarding.Protected {
		return ""
	}
	return r.health.SilentPath
}

func pimRoute(s *pim.RouteState) *route     { return &route{pim: s} }
func proxyRoute(s *proxy.RouteState) *route { return &route{proxy: s} }

// setRoutes lets the routes of a burst share one row, as they share one state.
func setRoutes[S any](t *pimTables, changes []engine.Change[inet.Channel, S], wrap func(*S) *route) {
	var last *S
	var row *route
	for _, c := range changes {
		if c.State != last {
			last, row = c.State, nil
		}
		if c.State != nil && row == nil {
			row = wrap(c.State)
		}
		old := t.setRoute(c.Key, row)
		if row != nil && old != nil && old.health != nil {
			t.setRoute(c.Key, &route{pim: row.pim, proxy: row.proxy, health: old.health})
		}
	}
}

func (t *pimTables) setRoute(c inet.Channel, row *route) (old *route) {
	old = t.routes.set(c, row)
	t.protection.count(c, old, row)
	return old
}

func (s *instance) route(c inet.Channel, r *route, live bool) *gen.NetworkInstance_Protocol_Pim_Global_Route {
	var out *gen.NetworkInstance_Protocol_Pim_Global_Route
	if r.pim != nil {
		out = s.renderPIMRoute(r.pim)
	} else {
		out = s.renderProxyRoute(r.proxy)
	}
	out.Protection = protections[r.protection().Status]
	if silent := r.silentPath(); silent != "" && out.Switch != nil {
		out.Protection = gen.Route_Protection_ONE_PATH_SILENT
		out.Switch.Phase = gen.State_Phase_DEGRADED
		out.Switch.SilentInterface = &silent
	}
	renderOrigin(r, out)
	out.Group = addr(c.Group)
	out.Source = addr(c.Source)
	s.renderCounters(c, r, out, live)
	if r.health != nil && r.health.Monitored {
		out.Health = s.renderHealth(c, r.health, live)
	}
	return out
}

var (
	upstreamStates = [...]gen.E_Route_UpstreamState{
		pim.NotJoined: gen.Route_UpstreamState_NOT_JOINED, pim.Joined: gen.Route_UpstreamState_JOINED,
		pim.Connected: gen.Route_UpstreamState_CONNECTED, pim.Local: gen.Route_UpstreamState_LOCAL,
		pim.NoRoute: gen.Route_UpstreamState_NO_ROUTE, pim.NoInterface: gen.Route_UpstreamState_NO_INTERFACE,
		pim.NoNeighbor: gen.Route_UpstreamState_NO_NEIGHBOR, pim.NoRP: gen.Route_UpstreamState_NO_RP,
		pim.AtRP: gen.Route_UpstreamState_AT_RP, pim.Flooded: gen.Route_UpstreamState_FLOODED, pim.Pruned: gen.Route_UpstreamState_PRUNED,
		pim.AtBoundary: gen.Route_UpstreamState_AT_BOUNDARY,
	}
	places = [...]gen.E_Route_UpstreamState{
		proxy.Above: gen.Route_UpstreamState_PROXIED, proxy.Below: gen.Route_UpstreamState_CONNECTED, proxy.Local: gen.Route_UpstreamState_LOCAL,
	}
	registerStates = [...]gen.E_Route_RegisterState{ // absent while we are not the source's DR
		pim.RegisterJoin: gen.Route_RegisterState_JOIN, pim.RegisterJoinPending: gen.Route_RegisterState_JOIN_PENDING, pim.RegisterPrune: gen.Route_RegisterState_PRUNE,
	}
	phases = [...]gen.E_State_Phase{
		forwarding.Queued:    gen.State_Phase_QUEUED,
		forwarding.Recording: gen.State_Phase_RECORDING, forwarding.Waiting: gen.State_Phase_WAITING, forwarding.Stalled: gen.State_Phase_STALLED,
		forwarding.Draining: gen.State_Phase_DRAINING, forwarding.Filtering: gen.State_Phase_FILTERING, forwarding.Live: gen.State_Phase_LIVE,
	}
	assertStates = [...]gen.E_Branch_AssertState{
		pim.NoAssert: gen.Branch_AssertState_NONE, pim.AssertWinner: gen.Branch_AssertState_WINNER, pim.AssertLoser: gen.Branch_AssertState_LOSER,
	}
	backupStates = [...]gen.E_Branch_BackupState{ // absent with no backup
		pim.StandingBy: gen.Branch_BackupState_STANDING_BY, pim.TakenOver: gen.Branch_BackupState_TAKEN_OVER, pim.HandingOver: gen.Branch_BackupState_HANDING_OVER,
	}
	detourReasons = [...]gen.E_State_Reason{
		pim.HopWithoutPIM: gen.State_Reason_NO_PIM, pim.HopDrained: gen.State_Reason_DRAINED, pim.HopDeaf: gen.State_Reason_DEAF,
	}
)

func realInterface(name string) *string {
	if name == engine.RegisterTunnel {
		return nil
	}
	return optional(name)
}

func (s *instance) renderPIMRoute(r *pim.RouteState) *gen.NetworkInstance_Protocol_Pim_Global_Route {
	out := &gen.NetworkInstance_Protocol_Pim_Global_Route{
		Created:           s.wallTime(r.Since),
		IncomingInterface: realInterface(r.Incoming), OutgoingInterfaces: r.Outgoing(),
		UpstreamNeighbor: addr(r.Neighbor), UpstreamState: upstreamStates[r.Upstream],
		Tree: gen.Route_Tree_SOURCE, RendezvousPoint: addr(r.RP), RegisterState: registerStates[r.Register],
		Mode: modes[r.Mode], AcceptedInterfaces: r.Accepted, Translation: optional(r.Translation),
	}
	if r.Incoming == engine.RegisterTunnel {
		out.Tree = gen.Route_Tree_REGISTER
	} else if !r.SPTBit {
		out.Tree = gen.Route_Tree_SHARED
	}
	if s := r.Switch; s.Phase != forwarding.NoSwitchover {
		out.Switch = &gen.NetworkInstance_Protocol_Pim_Global_Route_Switch{Phase: phases[s.Phase], Interface: realInterface(s.Interface), Neighbor: addr(s.Neighbor)}
	}
	if d := r.Detour; d.Reason != pim.NoDetour {
		out.Detour = &gen.NetworkInstance_Protocol_Pim_Global_Route_Detour{
			Reason: detourReasons[d.Reason], Interface: &d.PassedOver.Interface, Neighbor: addr(d.PassedOver.Gateway),
		}
	}
	for _, b := range r.Downstream {
		branch := out.GetOrCreateBranch(b.Interface)
		branch.Joined = &b.Joined
		branch.Pruned = &b.Pruned
		branch.Listeners = &b.Listeners
		branch.AssertState = assertStates[b.Assert]
		branch.AssertWinner = addr(b.AssertWinner)
		branch.BackupState = backupStates[b.Backup]
	}
	if r.LHRs != nil {
		renderLHRSummary(out, r.LHRs)
	}
	return out
}

// renderProxyRoute gives the leaves that only PIM has use for their neutral values.
func (s *instance) renderProxyRoute(r *proxy.RouteState) *gen.NetworkInstance_Protocol_Pim_Global_Route {
	out := &gen.NetworkInstance_Protocol_Pim_Global_Route{
		Created:           s.wallTime(r.Since),
		IncomingInterface: optional(r.Incoming), OutgoingInterfaces: r.Outgoing,
		UpstreamState: places[r.Place], Tree: gen.Route_Tree_SOURCE, Mode: gen.PimTypes_PIM_MODE_PIM_MODE_SPARSE,
		Translation: optional(r.Translation),
	}
	if r.Place == proxy.Above && r.Incoming == "" {
		out.UpstreamState = gen.Route_UpstreamState_NO_UPSTREAM
	}
	if r.Phase != forwarding.NoSwitchover {
		out.Switch = &gen.NetworkInstance_Protocol_Pim_Global_Route_Switch{Phase: phases[r.Phase], Interface: &r.Second}
	}
	for _, name := range slices.Concat(r.Listeners, r.Outgoing) {
		branch := out.GetOrCreateBranch(name)
		branch.Joined = new(false)
		branch.Pruned = new(false)
		branch.Listeners = new(slices.Contains(r.Listeners, name))
		branch.AssertState = gen.Branch_AssertState_NONE
	}
	return out
}
