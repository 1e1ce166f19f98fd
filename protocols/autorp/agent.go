package autorp

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// The mapping agent. Each one goes on sending while it hears others, so none has to take over.

// followAgency becomes a mapping agent, or ceases to be one, as the settings and the addresses say.
// One that stops leaves its mappings to their hold time, since their RPs are still there.
func (e *Engine) followAgency() {
	settings := e.config.Agent
	if !e.own[settings.Addr] {
		settings = Agent{}
	}
	if e.agent.active() && settings.Addr != e.agent.origin.Addr {
		e.agent.say(e.elect())
		e.agent.stop()
	}
	if !settings.Addr.IsValid() {
		e.announcements.clear()
		return
	}
	e.announcements.removeIf(func(entry Entry) bool { return !settings.accepts(entry.RP, entry.Groups) })
	e.agent.start(settings.Origin)
	e.agent.say(e.elect())
	e.candidate.hasten() // the agent may be new, or may now accept us
}

// storeAnnouncement keeps one range of an announcement. Its error is an [inet.Drop].
func (e *Engine) storeAnnouncement(entry Entry) error {
	switch {
	case !e.agent.active():
		return nil
	case !e.config.Agent.accepts(entry.RP, entry.Groups):
		return inet.DropFiltered
	default:
		return e.announcements.store(entry)
	}
}

// elect picks one announcement for each range. Ranges that only overlap are all kept, and
// each router takes the longest match.
func (e *Engine) elect() []Mapping {
	winners := map[netip.Prefix]Mapping{}
	for _, entry := range e.announcements.entries {
		winner, contested := winners[entry.Groups]
		if !contested || entry.mapping().beats(winner) {
			winners[entry.Groups] = entry.mapping()
		}
	}
	return slices.Collect(maps.Values(winners))
}

// beats prefers a negative range, and then the highest address.
func (m Mapping) beats(other Mapping) bool {
	if m.Negative != other.Negative {
		return m.Negative
	}
	return other.RP.Less(m.RP)
}
