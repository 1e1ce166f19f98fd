package host

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Responses to queries (§5.2). A host answers after a random delay, with Current-State
// Records. In version 3 one timer serves the response to a general query, and each group
// has another for specific queries. In the older versions there are only the groups' timers.

// maxQueriedSources bounds the sources of a pending response. Past it, the response is
// for the whole group (§9.1).
const maxQueriedSources = 1024

// unaskedResponseTime stands for the Max Response Time in [Engine.Report].
const unaskedResponseTime = 100 * time.Millisecond

// A response is one that is pending for a group.
type response struct {
	timer   timer.Timer
	sources []netip.Addr // none for the whole group
}

func (i *iface) scheduleResponse(q wire.Query) {
	// The last tenth is left for the report to reach the router, which may be busy.
	limit := q.MaxResponse * 9 / 10
	delay := i.randomDelay(limit)
	general := q.Group.IsUnspecified()
	v3 := i.version == wire.V3
	switch {
	case v3 && i.generalTimer.Running() && !i.clock.Longer(&i.generalTimer, delay):
		// The response to an earlier general query comes sooner, and covers this one.
	case v3 && general:
		i.clock.Start(&i.generalTimer, delay, i.respondToGeneralQuery)
	case general:
		i.scheduleOlderResponses(limit)
	default:
		var sources []netip.Addr
		if v3 {
			sources = addrset.Of(q.Sources)
		}
		if g := i.findGroup(q.Group); g != nil {
			g.scheduleResponse(delay, sources)
		}
	}
}

// scheduleResponse merges a query with the response that is pending, if there is one.
func (g *group) scheduleResponse(delay time.Duration, sources []netip.Addr) {
	clock := g.iface.clock
	switch {
	case g.response == nil:
		g.response = &response{sources: sources}
		clock.Start(&g.response.timer, delay, g.respond)
	case len(sources) == 0 || len(g.response.sources) == 0:
		g.response.sources = nil
	default:
		g.response.sources = addrset.Union(g.response.sources, sources)
	}
	clock.Lower(&g.response.timer, delay)
	if len(g.response.sources) > maxQueriedSources {
		g.response.sources = nil
	}
}

func (g *group) cancelResponse() {
	if g.response != nil {
		g.iface.clock.Stop(&g.response.timer)
		g.response = nil
	}
}

// respond runs when the group's timer expires.
func (g *group) respond() {
	i, due := g.iface, g.response
	g.catchUp()
	if g.response != due { // a restart has cancelled it
		return
	}
	g.response = nil
	if i.version == wire.V3 {
		g.reportCurrentState(due.sources)
	} else if !g.state.Empty() {
		i.send(wire.OldReport{Version: i.version, Group: g.addr})
	}
}

func (g *group) respondToGeneralQuery() {
	g.catchUp()
	g.ageKernelRecord()
	g.reportCurrentState(nil)
}

// reportCurrentState answers for some sources or, with none, for the whole group. It puts
// IS_IN first, since FRR takes that for the end of an EXCLUDE record.
func (g *group) reportCurrentState(queried []netip.Addr) {
	state := g.state
	standard := g.iface.config.Format == Standard
	switch {
	case standard && len(queried) > 0:
		state = engine.Records{Include: addrset.Filter(queried, state.Wants)}
	case standard:
		state = state.Standard()
	case len(queried) > 0:
		// IS_IN would add to the router's INCLUDE record. So a source that only the EXCLUDE
		// record lets through is answered for with IS_EX.
		state.Include = addrset.Intersection(queried, state.Include)
		state.HasExclude = state.HasExclude && len(addrset.Minus(queried, state.Exclude)) > 0
	}
	set := recordSet{group: g.addr}
	set.addUnlessEmpty(wire.IsInclude, state.Include)
	if state.HasExclude {
		set.add(wire.IsExclude, state.Exclude)
	}
	g.queueRecords(set.records)
	if len(queried) == 0 && len(state.Hints) > 0 {
		g.queueHints()
	}
}
