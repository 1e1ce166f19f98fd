package pim

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// What data packets do to the state: RFC 7761 §4.2.

// A flow is a source that is heard from. The dataplane forwards by (S,G) alone,
// so every source on the shared tree has one, and not only those that the RFC
// gives a Keepalive Timer.
type flow struct {
	timer   timer.Timer
	packets uint64 // when last looked at
	since   engine.Instant

	keepalive bool // it is the RFC's timer too
	vouched   bool // a Register or a State Refresh has come since the last look
	// refusedUntil is when the Registers that crossed our Register-Stop have all come.
	refusedUntil engine.Instant

	meter  timer.Timer
	octets uint64

	register
}

// Data tells of a packet that the dataplane was asked to report: the first of a
// source, the first by a new path, or one that came in by an outgoing interface.
func (e *Engine) Data(now engine.Instant, name string, c inet.Channel) {
	e.clock.Tick(now)
	i := e.ifaces[name]
	if i == nil || !e.routable(c) {
		return
	}
	if e.modeOf(c.Group) == Bidir {
		if e.newFlow(inet.AnySource(c.Group), nil) == nil {
			i.drop(c.Source, inet.DropLimit)
		}
		return
	}
	r := e.find(c)
	if r == nil {
		r = i.discover(c)
		if r == nil {
			return
		}
	}
	if r.takesFrom(i) || r.origin.path.Local {
		r.heard(i)
	} else {
		r.branch(i).hearData()
	}
	e.settle()
}

// discover makes a route for a new source that has listeners, or needs registering or flooding.
func (i *iface) discover(c inet.Channel) *route {
	if i.find(inet.AnySource(c.Group)) == nil && i.modeOf(c.Group) != Dense {
		if !i.rpOf(c.Group).IsValid() {
			return nil
		}
		o := i.origin(c.Source)
		defer o.release()
		if h := o.choose(c.Group, nil); !o.path.Local && (!h.direct || h.iface != i) {
			return nil
		}
	}
	r := i.newFlow(c, i)
	if r == nil {
		i.drop(c.Source, inet.DropLimit)
	}
	return r
}

// newFlow returns a settled route with a flow, or nil if the limits forbid that.
func (e *Engine) newFlow(c inet.Channel, by *iface) *route {
	r := e.find(c)
	if r != nil && r.flow != nil {
		return r
	}
	if e.flows >= maxFlows || r == nil && !e.hasRoom(c) {
		return nil
	}
	r = e.route(c)
	r.startFlow()
	if r.flood != nil {
		r.flood.arrivedBy = by
	}
	e.settle()
	if r.flow == nil {
		return nil
	}
	return r
}

func (r *route) startFlow() {
	e := r.origin.Engine
	r.flow = &flow{since: e.clock.Now(), packets: r.carried()}
	e.flows++
	e.clock.Start(&r.flow.timer, keepalivePeriod, r.checkFlow)
	r.unsettle()
}

// heard tells of a packet on one of the route's ways in.
func (r *route) heard(on *iface) {
	if r.flow == nil && r.needsFlow() {
		r.origin.newFlow(r.channel(), on)
	}
	r.pruneUnwanted()
	if _, h := r.inputs(); h == nil || h.other.iface != on {
		return
	}
	if r.handover != nil {
		r.delivered()
	} else {
		r.parent().delivered()
	}
}

// needsFlow reports whether anything depends on the source being active.
func (r *route) needsFlow() bool {
	if r.wildcard || r.mode != Sparse {
		return r.flood != nil || r.twoWay()
	}
	rp := r.origin.rpOf(r.group)
	return r.parent() != nil || rp.IsValid() && (r.hop.direct || r.origin.path.Local || r.origin.own[rp])
}

// carries reports whether the route has had data. Few routes are ever asked, so
// it is read off the counter when one is, and no first packet has to be reported.
func (r *route) carries() bool {
	r.flowing = r.flowing || r.carried() > 0
	return r.flowing && (r.hop.iface != nil || r.shared || r.origin.path.Local)
}

func (r *route) checkFlow() {
	f, packets := r.flow, r.carried()
	if packets == f.packets && !f.vouched {
		r.endFlow()
		r.unsettle()
		return
	}
	f.packets, f.vouched = packets, false
	r.origin.clock.Start(&f.timer, keepalivePeriod, r.checkFlow)
}

func (r *route) endFlow() {
	e := r.origin.Engine
	e.clock.Stop(&r.flow.timer)
	e.clock.Stop(&r.flow.meter)
	e.clock.Stop(&r.flow.register.timer)
	e.flows--
	r.flow = nil
}

func (r *route) reviewFlow() {
	switch f := r.flow; {
	case f == nil:
	case !r.needsFlow():
		r.endFlow()
	case f.keepalive, r.twoWay():
	case r.flood != nil, !r.shared && r.upstream.any():
		f.keepalive = true
	default:
		r.checkSwitchToSPT()
	}
}
