package router

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// roles is who was last seen on a link, in one family.
type roles struct {
	querier   netip.Addr
	dr        netip.Addr
	neighbors []pim.NeighborState
}

func (r *Router) warn(message string, attrs ...slog.Attr) {
	r.log.Write(logging.Dataplane, slog.LevelWarn, message, attrs...)
}

func (r *Router) logEvents(f inet.Family, out *control.Output) {
	r.logComplaints(logging.Membership, out.Complaints)
	r.logComplaints(logging.PIM, out.PIMComplaints)
	for _, c := range out.Listening {
		r.editRoles(f, c.Key, func(was *roles) {
			if c.State == nil {
				was.querier = netip.Addr{}
			} else if now := c.State.Querier; now != was.querier {
				was.querier = now
				r.log.Write(logging.Membership, slog.LevelInfo, "the querier has changed", logging.On(c.Key), address("querier", now))
			}
		})
	}
	for _, c := range out.Routing {
		r.editRoles(f, c.Key, func(was *roles) { r.logRouting(c.Key, was, cmp.Or(c.State, &pim.InterfaceState{})) })
	}
	r.logFaults(out.Faults)
	if r.log.Debugging(logging.Membership) {
		for _, c := range out.Groups {
			records := c.State.Records()
			r.log.Write(logging.Membership, slog.LevelDebug, "a group has changed", logging.On(c.Key.Interface), address("group", c.Key.Group),
				slog.Int("included", len(records.Include)), slog.Bool("any-source", records.HasExclude), slog.Int("excluded", len(records.Exclude)))
		}
	}
	if r.log.Debugging(logging.PIM) {
		for _, c := range out.Entries {
			s := cmp.Or(c.State, &forwarding.Entry{})
			r.log.Write(logging.PIM, slog.LevelDebug, "a route has changed", slog.String("channel", c.Key.String()),
				slog.String("in", s.Incoming), slog.String("second-in", s.Second.Interface), slog.Any("out", s.Outgoing))
		}
	}
}

func (r *Router) logComplaints(topic logging.Topic, complaints []engine.Complaint) {
	for _, c := range complaints {
		r.log.Write(topic, slog.LevelWarn, "bad packet: "+c.Err.Error(), logging.On(c.Interface), address("from", c.From))
	}
}

func (r *Router) logFaults(faults []engine.Change[wire.Fault, pim.FaultState]) {
	for _, c := range faults {
		f, message := c.Key, "a request for QoS cannot be met"
		if c.State == nil {
			message = "a QoS fault has passed"
		}
		r.log.Write(logging.PIM, slog.LevelWarn, message,
			slog.String("channel", f.String()), slog.String("error", f.Error.String()), slog.String("link", f.Link.String()), slog.Bool("upstream", f.Upstream))
	}
}

func (r *Router) editRoles(f inet.Family, name string, edit func(*roles)) {
	known := r.roles[f][name]
	edit(&known)
	r.roles[f][name] = known
	if !known.querier.IsValid() && !known.dr.IsValid() && len(known.neighbors) == 0 {
		delete(r.roles[f], name)
	}
}

func (r *Router) logRouting(name string, was *roles, now *pim.InterfaceState) {
	missing := func(message string, from, in []pim.NeighborState) {
		for _, n := range from {
			if _, found := slices.BinarySearchFunc(in, n.Addr, func(m pim.NeighborState, a netip.Addr) int { return m.Addr.Compare(a) }); !found {
				r.log.Write(logging.PIM, slog.LevelInfo, message, logging.On(name), address("neighbor", n.Addr))
			}
		}
	}
	missing("a neighbour is down", was.neighbors, now.Neighbors)
	missing("a neighbour is up", now.Neighbors, was.neighbors)
	if now.DR != was.dr && now.DR.IsValid() {
		r.log.Write(logging.PIM, slog.LevelInfo, "the DR has changed", logging.On(name), address("dr", now.DR))
	}
	was.dr, was.neighbors = now.DR, now.Neighbors
}

func address(key string, a netip.Addr) slog.Attr {
	if !a.IsValid() {
		return slog.String(key, "none")
	}
	return slog.String(key, a.String())
}
