package host

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Answers to queries: RFC 9776 §5.2.

// maxAsked bounds the sources of a pending answer. Past it, the answer is for
// the whole group (§9.1).
const maxAsked = 1024

type answer struct {
	timer timer.Timer
	asked []netip.Addr // none for the whole group
}

func (i *iface) scheduleAnswer(q wire.Query) {
	// The last tenth is left for the way there, and for a busy router.
	limit := q.MaxResponse * 9 / 10
	delay, g := i.random(limit), i.groups[q.Group]
	switch {
	case i.general.Running() && !i.clock.Longer(&i.general, delay) && i.version == wire.V3:
	case q.Group.IsUnspecified() && i.version == wire.V3:
		i.clock.Start(&i.general, delay, i.answerGeneral)
	case q.Group.IsUnspecified():
		i.eachGroup(func(g *group) { g.scheduleAnswer(i.random(limit), nil) })
	case g != nil && i.version == wire.V3:
		g.scheduleAnswer(delay, addrset.Of(q.Sources))
	case g != nil:
		g.scheduleAnswer(delay, nil)
	}
}

func (g *group) scheduleAnswer(delay time.Duration, asked []netip.Addr) {
	switch a := g.answer; {
	case a == nil:
		g.answer = &answer{asked: asked}
		g.clock.Start(&g.answer.timer, delay, g.answerSpecific)
	case len(asked) == 0 || len(a.asked) == 0:
		a.asked = nil
	default:
		a.asked = addrset.Union(a.asked, asked)
	}
	g.clock.Lower(&g.answer.timer, delay)
	if len(g.answer.asked) > maxAsked {
		g.answer.asked = nil
	}
}

func (g *group) cancelAnswer() {
	if g.answer != nil {
		g.clock.Stop(&g.answer.timer)
		g.answer = nil
	}
}

func (i *iface) answerGeneral() {
	i.eachGroup(func(g *group) {
		g.doubtKernel()
		g.reportState(nil)
	})
}

func (g *group) answerSpecific() {
	asked := g.answer.asked
	g.answer = nil
	if g.version == wire.V3 {
		g.reportState(asked)
	} else if !g.state.Empty() {
		g.send(wire.OldReport{Version: g.version, Group: g.addr})
	}
}

// reportState puts IS_IN first, since FRR takes it for the end of an EXCLUDE record.
func (g *group) reportState(asked []netip.Addr) {
	state, set := g.state, recordSet{group: g.addr}
	switch standard := g.config.Format == Standard; {
	case standard && len(asked) > 0:
		state = engine.Records{Include: addrset.Filter(asked, state.Wants)}
	case standard:
		state = state.Standard()
	case len(asked) > 0:
		// A source that only the EXCLUDE record lets through must not come to be named.
		state.Include = addrset.Intersection(asked, state.Include)
		state.HasExclude = state.HasExclude && len(addrset.Minus(asked, state.Exclude)) > 0
	}
	set.addUnlessEmpty(wire.IsInclude, state.Include)
	if state.HasExclude {
		set.add(wire.IsExclude, state.Exclude)
	}
	g.queue(set.records, len(asked) == 0 && len(state.Hints) > 0)
}
