package pim

import (
	"reflect"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Busy reports whether a sweep is under way, so that more output is to come.
func (e *Engine) Busy() bool { return false }

// derived is the forwarding entry and the memo of a published state.
type derived struct {
	state *RouteState
	entry *forwarding.Entry
	memo  *RouteMemo
}

func (d *derived) follow(s *RouteState) {
	if s == nil {
		*d = derived{}
	} else if s != d.state {
		*d = derived{s, s.entry(), new(s.memo())}
	}
}

func (e *Engine) publishDerived(c inet.Channel, was, now *RouteState) {
	e.was.follow(was)
	e.now.follow(now)
	if !e.now.entry.Equal(e.was.entry) {
		e.out.Entries = append(e.out.Entries, engine.Change[inet.Channel, forwarding.Entry]{Key: c, State: e.now.entry})
	}
	if !reflect.DeepEqual(e.now.memo, e.was.memo) {
		e.out.RouteMemos = append(e.out.RouteMemos, engine.Change[inet.Channel, RouteMemo]{Key: c, State: e.now.memo})
	}
}

func (s *RouteState) entry() *forwarding.Entry {
	waiting := s.Switch.Phase == Waiting || s.Switch.Phase == Stalled
	entry := &forwarding.Entry{
		Incoming: s.Incoming, Local: s.Upstream == Local, Accepted: s.Accepted, Outgoing: s.Outgoing(),
		Report: s.Silent, Register: s.Register == Registering, Reserved: s.Reserved,
		Second: forwarding.SecondPath{
			Interface: s.Switch.Interface, Accept: s.Switch.accepts(), Merge: s.Switch.Merge,
			Successor: waiting || s.Switch.Phase == Draining, Report: waiting,
		},
	}
	if s.Mode == Bidir {
		entry.Sources = forwarding.ForwardSources
	}
	return entry
}
