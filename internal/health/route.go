package health

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// A route is what matters here of PIM's or the proxy's. The routes of a burst share one.
type route struct {
	incoming, second    string
	outgoing, takenOver []string // sorted
	protection          forwarding.ProtectionStatus
	// wanted says that this router is waiting for the stream's packets.
	wanted, bidir bool
}

func pimRoute(s *pim.RouteState) *route {
	r := &route{
		incoming: s.Incoming, second: s.Switch.Interface, outgoing: s.Outgoing(), protection: s.Protection.Status,
		wanted: s.Upstream == pim.Joined, bidir: s.Mode == pim.Bidir,
	}
	for _, d := range s.Downstream {
		r.wanted = r.wanted || d.Forwarding && (d.Listeners || d.Joined)
		if d.Backup == pim.TakenOver {
			r.takenOver = append(r.takenOver, d.Interface)
		}
	}
	return r
}

func proxyRoute(s *proxy.RouteState) *route {
	serves := func(name string) bool { return slices.Contains(s.Outgoing, name) }
	return &route{incoming: s.Incoming, second: s.Second, outgoing: s.Outgoing, protection: s.Protection.Status, wanted: slices.ContainsFunc(s.Listeners, serves)}
}

func (r *route) equal(other *route) bool {
	return other != nil && r.incoming == other.incoming && r.second == other.second && r.protection == other.protection &&
		r.wanted == other.wanted && r.bidir == other.bidir && slices.Equal(r.outgoing, other.outgoing) && slices.Equal(r.takenOver, other.takenOver)
}

func observeRoutes[S any](w *Watcher, now engine.Instant, changes []engine.Change[inet.Channel, S], convert func(*S) *route) {
	var last *S
	for _, c := range changes {
		if c.State == nil {
			w.setRoute(now, c.Key, nil)
			continue
		}
		if c.State != last {
			last = c.State
			w.share(convert(c.State))
		}
		w.setRoute(now, c.Key, w.latest)
	}
}

// share makes a route the latest, unless that is the same already.
func (w *Watcher) share(r *route) {
	if !r.equal(w.latest) {
		w.latest = r
	}
}

func (w *Watcher) setRoute(now engine.Instant, c inet.Channel, next *route) {
	old := w.routes.Get(c)
	switch {
	case old == next:
		return
	case next == nil:
		w.routes.Delete(c)
		w.tables.routes[inet.FamilyOf(c.Group)]--
	case old == nil:
		w.routes.Set(c, next)
		w.tables.routes[inet.FamilyOf(c.Group)]++
	default:
		w.routes.Set(c, next)
	}
	w.recordChange(now, c, old, next)
	w.follow(now, c, next)
}

func (w *Watcher) recordChange(now engine.Instant, c inet.Channel, old, next *route) {
	if old != nil && next != nil && old.incoming != next.incoming {
		w.history.Add(history.Event{At: now, Kind: history.Switched, Channel: c, Subject: linkName(next.incoming), Former: linkName(old.incoming)})
	}
	var none route
	old, next = cmp.Or(old, &none), cmp.Or(next, &none)
	record := func(kind history.Kind, names, except []string) {
		for _, name := range names {
			for len(except) > 0 && except[0] < name {
				except = except[1:]
			}
			if len(except) == 0 || except[0] != name {
				w.history.Add(history.Event{At: now, Kind: kind, Channel: c, Subject: name})
			}
		}
	}
	record(history.Takeover, next.takenOver, old.takenOver)
	record(history.Joined, next.outgoing, old.outgoing)
	record(history.Left, old.outgoing, next.outgoing)
}

func linkName(name string) string {
	if name == engine.RegisterTunnel {
		return "Registers"
	}
	return name
}
