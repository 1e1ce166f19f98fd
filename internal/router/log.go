package router

import (
	"cmp"
	"log/slog"
	"net/netip"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

func warn(log *logging.Log, message string, attrs ...slog.Attr) {
	log.Write(logging.Dataplane, slog.LevelWarn, message, attrs...)
}

func address(key string, a netip.Addr) slog.Attr {
	if !a.IsValid() {
		return slog.String(key, "none")
	}
	return slog.String(key, a.String())
}

// An eventLog turns the control planes' output into lines of the log.
type eventLog struct {
	log           *logging.Log
	queriers, drs elected
}

// elected holds the last winner of an election on each link.
type elected map[familyLink]netip.Addr

// set reports whether the winner has changed. The zero address is none.
func (e elected) set(link familyLink, winner netip.Addr) bool {
	changed := e[link] != winner
	if winner.IsValid() {
		e[link] = winner
	} else {
		delete(e, link)
	}
	return changed
}

func newEventLog(log *logging.Log) eventLog {
	return eventLog{log: log, queriers: elected{}, drs: elected{}}
}

func (e eventLog) write(f inet.Family, out *control.Output) {
	e.badPackets(logging.Membership, out.Complaints)
	e.badPackets(logging.PIM, out.PIMComplaints)
	for _, c := range out.Listening {
		e.querier(familyLink{f, c.Key}, c.State)
	}
	for _, c := range out.Routing {
		e.designatedRouter(familyLink{f, c.Key}, c.State)
	}
	e.qosFaults(out)
	unprotected(e.log, out.Routes, func(s *pim.RouteState) forwarding.Protection { return s.Protection })
	unprotected(e.log, out.ProxyRoutes, func(s *proxy.RouteState) forwarding.Protection { return s.Protection })
	if e.log.Debugging(logging.Membership) {
		e.groups(out)
	}
	if e.log.Debugging(logging.PIM) {
		e.routes(out)
	}
}

func (e eventLog) badPackets(topic logging.Topic, complaints []engine.Complaint) {
	for _, c := range complaints {
		e.log.Write(topic, slog.LevelWarn, "bad packet: "+c.Err.Error(), logging.On(c.Interface), address("from", c.From))
	}
}

func (e eventLog) querier(link familyLink, state *membership.InterfaceState) {
	if state == nil {
		delete(e.queriers, link)
		return
	}
	changed := e.queriers.set(link, state.Querier)
	if changed {
		e.log.Write(logging.Membership, slog.LevelInfo, "the querier has changed", logging.On(link.name), address("querier", state.Querier))
	}
}

func (e eventLog) designatedRouter(link familyLink, state *pim.InterfaceState) {
	if state == nil {
		delete(e.drs, link)
		return
	}
	changed := e.drs.set(link, state.DR)
	if changed && state.DR.IsValid() {
		e.log.Write(logging.PIM, slog.LevelInfo, "the DR has changed", logging.On(link.name), address("dr", state.DR))
	}
}

func (e eventLog) neighborsChanged(name string, up, down []netip.Addr) {
	for _, addr := range down {
		e.log.Write(logging.PIM, slog.LevelInfo, "a neighbour is down", logging.On(name), address("neighbor", addr))
	}
	for _, addr := range up {
		e.log.Write(logging.PIM, slog.LevelInfo, "a neighbour is up", logging.On(name), address("neighbor", addr))
	}
}

func (e eventLog) qosFaults(out *control.Output) {
	for _, c := range out.Faults {
		message := "a request for QoS cannot be met"
		if c.State == nil {
			message = "a QoS fault has passed"
		}
		f := c.Key
		e.log.Write(logging.PIM, slog.LevelWarn, message,
			slog.String("channel", f.String()), slog.String("error", f.Error.String()), slog.String("link", f.Link.String()), slog.Bool("upstream", f.Upstream))
	}
}

// unprotected names the first such channel of a turn. State has the rest.
func unprotected[S any](log *logging.Log, routes []engine.Change[inet.Channel, S], protectionOf func(*S) forwarding.Protection) {
	for _, c := range routes {
		if c.State == nil || c.Key.IsAnySource() {
			continue
		}
		if p := protectionOf(c.State); p.Status > forwarding.Pending {
			log.Write(logging.PIM, slog.LevelWarn, "live-live does not protect a channel",
				slog.String("channel", c.Key.String()), slog.String("policy", p.Policy.String()), slog.String("reason", p.Status.String()))
			return
		}
	}
}

func (e eventLog) groups(out *control.Output) {
	for _, c := range out.Groups {
		records := c.State.Records()
		e.log.Write(logging.Membership, slog.LevelDebug, "a group has changed", logging.On(c.Key.Interface), address("group", c.Key.Group),
			slog.Int("included", len(records.Include)), slog.Bool("any-source", records.HasExclude), slog.Int("excluded", len(records.Exclude)))
	}
}

func (e eventLog) routes(out *control.Output) {
	for _, c := range out.Entries {
		s := cmp.Or(c.State, &forwarding.Entry{})
		e.log.Write(logging.PIM, slog.LevelDebug, "a route has changed", slog.String("channel", c.Key.String()),
			slog.String("in", s.Incoming), slog.String("second-in", s.Second.Interface), slog.Any("out", s.Outgoing))
	}
}
