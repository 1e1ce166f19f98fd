package autorp

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Mappings returns what all agents have said, sorted. If they differ on a range, it has several,
// and the choice is PIM's. So the order of their messages does not matter.
func (e *Engine) Mappings() (mappings []Mapping) {
	for _, entry := range e.mappings.entries {
		mappings = append(mappings, entry.mapping())
	}
	slices.SortFunc(mappings, Mapping.compare)
	return slices.Compact(mappings)
}

// Restore takes up the entries of an earlier engine as if their messages had just come again, as
// far as the settings still allow them. Call it after the first settings, addresses and interfaces.
func (e *Engine) Restore(now engine.Instant, entries []Entry) {
	e.clock.Tick(now)
	if !e.config.Enabled() {
		return
	}
	for _, entry := range entries {
		ownAnnouncement := entry.Type == wire.Announcement && entry.Interface == ""
		withdrawn := ownAnnouncement && !slices.Contains(e.candidate.mappings, entry.mapping())
		if !withdrawn && e.interfaces[entry.Interface].admitsEntry(entry) {
			_ = e.store(entry)
		}
	}
	e.finishEvent()
}

// learn stores the ranges of a message, and counts each reason for refusing some once.
func (e *Engine) learn(name string, sender netip.Addr, m wire.Message) {
	var refusals []error
	refuse := func(err error) {
		if err != nil && !slices.Contains(refusals, err) {
			refusals = append(refusals, err)
			e.drop(name, sender, err)
		}
	}
	for _, rp := range m.RPs {
		if rp.Version == wire.PIMv1 {
			refuse(inet.DropUnsupported)
			continue
		}
		for _, r := range rp.Ranges {
			refuse(e.store(Entry{
				Type: m.Type, Sender: sender, RP: rp.Addr, Groups: r.Groups, Negative: r.Negative, HoldTime: m.HoldTime, Interface: name,
			}))
		}
	}
}

// store puts an entry in the cache of its type. Its error is an [inet.Drop].
func (e *Engine) store(entry Entry) error {
	switch {
	case !isRouter(entry.Sender), !isRouter(entry.RP), !inet.Covers(inet.IPv4.AllGroups(), entry.Groups):
		return inet.DropBadAddress
	case entry.Type == wire.Announcement:
		return e.storeAnnouncement(entry)
	case entry.Type != wire.Mapping:
		return inet.DropUnsupported
	case !e.believes(entry.Sender):
		return inet.DropFiltered
	default:
		return e.mappings.store(entry)
	}
}

// believes reports whether an agent passes the filter. Our own always does.
func (e *Engine) believes(agent netip.Addr) bool {
	return agent == e.config.Agent.Addr || e.config.Agents.Admits(agent)
}

func isRouter(a netip.Addr) bool { return a.Is4() && inet.IsRoutableSource(a) }
