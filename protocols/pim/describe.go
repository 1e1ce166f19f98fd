package pim

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/backup"
	"github.com/coppice-net/coppice/protocols/pim/internal/register"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A description turns a route into its forwarding entry, its telemetry and its restart
// record. It holds what the three have in common. Each fills in a draft, and reuses that
// one's memory.
type description struct {
	route    *route
	incoming Neighbor
	switched *pathSwitch // the route's own or its parent's; may be nil
	second   Neighbor
	rpa      *rpa // nil unless it is bidirectional
	upstream UpstreamState
	register register.State
}

func describe(r *route) description {
	d := description{route: r, register: registerState(r)}
	in, s := r.inputs()
	owner := r // of the Assert state that decides RPF'
	if all := r.parent(); all != nil && r.onRPT() {
		owner = all
	}
	d.incoming = describeHop(owner, in)
	if s != nil {
		d.switched = s
		d.second = describeHop(s.route, s.second)
	}
	if r.bidirectional() {
		d.rpa = r.tib().rpas.byAddr[r.root.addr]
	}
	d.upstream = d.upstreamState()
	return d
}

func describeHop(r *route, h hop) (n Neighbor) {
	if h.iface != nil {
		n.Interface = h.iface.link.Name
	}
	if p := r.rpfNeighbor(h); p != nil {
		n.Addr = p.Addr
	}
	return n
}

func (d *description) upstreamState() UpstreamState {
	r := d.route
	path := &r.root.path
	switch {
	case r.wildcard && r.mode == Dense:
		return Flooded
	case d.rpa != nil && d.rpa.atRoot:
		return AtRP
	case r.root.addr.IsUnspecified():
		return NoRP
	case r.joined():
		return Joined
	case path.Local && r.wildcard:
		return AtRP
	case path.Local:
		return Local
	case r.hop.direct && !r.wildcard:
		return Connected
	case len(path.Hops) == 0:
		return NoRoute
	case r.hop.iface == nil:
		return NoInterface
	case r.hop.neighbor == nil:
		return NoNeighbor
	case r.joinWithheld:
		return AtBoundary
	case r.denseOn(r.hop.iface):
		return Pruned
	default:
		return NotJoined
	}
}

func (d *description) entry(e *forwarding.Entry) {
	r := d.route
	awaitsData := r.flow == nil && needsFlow(r)
	wouldPrune := r.flood != nil && r.flood.graft.WouldPrune(r.rpfNeighbor(r.hop))
	*e = forwarding.Entry{
		Incoming: d.incoming.Interface,
		Local:    d.upstream == Local,
		Outgoing: e.Outgoing[:0],
		Standby:  e.Standby[:0],
		Report:   awaitsData || wouldPrune || r.announces,
		Register: d.register == register.Join || r.tib().msdp.awaitsFirstPacket(r),
		Reserved: isReserved(r),
	}
	if d.switched != nil {
		e.Second = d.switched.machine.SecondPath(d.second.Interface, inet.AnyContains(r.tib().config.OrderedGroups, r.group))
	}
	if r.mode == Bidir {
		e.Sources = forwarding.ForwardSources
	}
	if d.rpa != nil {
		e.Accepted = d.rpa.dfLinks
	}
	for down := range r.interfaces {
		name := down.iface.link.Name
		state, backedUp := standbyState(down)
		if backedUp {
			e.Standby = append(e.Standby, forwarding.Standby{Interface: name, State: state})
		}
		if backedUp && state == forwarding.Covering || !backedUp && down.forwards() {
			e.Outgoing = append(e.Outgoing, name)
		}
		e.Report = e.Report || down.backup.State() == backup.Lapsed
	}
}

// state says that a route forwards exactly where its entry does.
func (d *description) state(s *RouteState, entry *forwarding.Entry) {
	r := d.route
	*s = RouteState{
		Since:      r.since,
		Mode:       r.mode,
		RP:         r.rp(),
		SPTBit:     r.sptBit,
		Incoming:   d.incoming.Interface,
		Neighbor:   d.incoming.Addr,
		Accepted:   entry.Accepted,
		Upstream:   d.upstream,
		Register:   RegisterState(d.register),
		Downstream: s.Downstream[:0],
		Origin:     d.origin(),
		Reported:   appendReported(s.Reported[:0], r),
	}
	if r.mode != Bidir {
		s.Detour = r.root.resolved.detour
	}
	if shown := d.shownSwitch(); shown != nil {
		second := describeHop(shown.route, shown.second)
		s.Switch = SwitchState{Phase: shown.machine.Phase(), Interface: second.Interface, Neighbor: second.Addr}
	}
	s.Protection = d.protection()
	s.describeTranslation(r)
	if r.extension != nil {
		s.LHRs = r.extension.lhrSummary
	}
	for down := range r.interfaces {
		name := down.iface.link.Name
		_, forwards := slices.BinarySearch(entry.Outgoing, name)
		s.Downstream = append(s.Downstream, DownstreamState{
			Interface:    name,
			AssertWinner: down.assert.Winner().Addr,
			Assert:       AssertState(down.assert.State()),
			Forwarding:   forwards,
			Joined:       down.joined() || down.joinedAsAny(),
			Pruned:       down.pruned(),
			Listeners:    down.hasListeners(),
			Backup:       describeBackup(down),
		})
	}
}

// origin is that of the way to the RP, for a source that comes down the shared tree.
func (d *description) origin() engine.Origin {
	r := d.route
	if all := r.parent(); all != nil && r.onRPT() {
		r = all
	}
	if r.mode == Bidir {
		return r.root.resolved.best.origin
	}
	return r.root.resolved.origin
}

// shownSwitch is the one that the route is in, or else queued for. It may be nil.
func (d *description) shownSwitch() *pathSwitch {
	shown := cmp.Or(d.switched, d.route.pathSwitch)
	if all := d.route.parent(); shown == nil && all != nil && d.route.onRPT() {
		return all.pathSwitch
	}
	return shown
}

func (d *description) protection() forwarding.Protection {
	r := d.route
	policy := longestMatch(r.tib().config.LiveLive, r.group)
	if !policy.Groups.IsValid() {
		return forwarding.Protection{}
	}
	wanted := r.joinDesired() || r.onRPT() && r.anyInterface(needsRPT)
	if !wanted || slices.Contains([]UpstreamState{Flooded, AtRP, NoRP, Local, Connected}, d.upstream) {
		return forwarding.Protection{}
	}
	status := forwarding.NoSecondPath
	if s := d.shownSwitch(); s != nil {
		status = s.machine.Protection()
	}
	return forwarding.Protection{Policy: policy.Groups, Status: status}
}

func describeBackup(d *downstream) BackupState {
	state := d.backup.State()
	switch {
	case state.TakenOver():
		return TakenOver
	case state.Covers():
		return HandingOver
	case state == backup.Deferring, (d.backsUp() || d.backsUpAsAny()) && !d.forwards():
		return StandingBy
	default:
		return NoBackup
	}
}

func (d *description) memo(m *RouteMemo) {
	r := d.route
	var joined netip.Addr
	if d.upstream == Joined {
		joined = d.incoming.Addr
	}
	*m = RouteMemo{
		Since:       r.since,
		Incoming:    d.incoming.Interface,
		Joined:      joined,
		SharedTree:  !r.sptBit,
		Active:      r.flow != nil,
		Keepalive:   r.flow != nil && r.flow.keepalive,
		Suppressed:  d.register == register.Prune || d.register == register.JoinPending,
		Registered:  r.flow != nil && r.flow.msdp.registered.Running(),
		Downstream:  m.Downstream[:0],
		Adjacencies: m.Adjacencies[:0],
	}
	if r.flow != nil {
		m.RegisteredBy = r.flow.registeredBy
	}
	for _, down := range r.downstream {
		v := down.reservation()
		memo := DownstreamMemo{
			Joined:  down.joined(),
			Pruned:  down.pruned(),
			Starved: v != nil && (v.Faults.Has(qos.MinBandwidth) || v.Released),
			Winner:  down.assert.Winner().Addr,

			Armed:       down.backup.State() == backup.Armed,
			TakenOver:   down.backup.State().TakenOver(),
			HandingOver: down.backup.State() == backup.HandingOver,
		}
		if memo != (DownstreamMemo{}) {
			memo.Interface = down.iface.link.Name
			m.Downstream = append(m.Downstream, memo)
		}
	}
	if r.extension == nil {
		return
	}
	for _, a := range r.extension.adjacencies {
		m.Adjacencies = append(m.Adjacencies, AdjacencyMemo{
			Neighbor: a.peer.name(), Needs: a.needs.Request, Station: a.needs.Station, Plain: a.lhrs.Plain(), Incomplete: a.lhrs.Incomplete(),
		})
	}
}
