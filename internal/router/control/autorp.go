package control

// Auto-RP runs on the interfaces where PIM is spoken, and hands PIM the RPs that it learns.

import (
	"fmt"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/pim"
)

// AutoRPOutput is for telemetry, and its entries for a restart too.
type AutoRPOutput struct {
	Entries []engine.Change[autorp.Key, autorp.EntryState]
	Global  *autorp.GlobalState // nil if it is the same
}

// autoRPInForce returns no settings without routing.
func (c Config) autoRPInForce() autorp.Config {
	if !c.Routing {
		return autorp.Config{}
	}
	return c.AutoRP
}

// speaksPIM reports whether PIM has neighbours to find on an interface.
func (c Config) speaksPIM(name string) bool {
	settings, routed := c.routed(name)
	return routed && !settings.Passive
}

// configureAutoRP withdraws from a role while there are still interfaces to say so on.
func (p *Plane) configureAutoRP(now engine.Instant, old Config) {
	config := p.config.autoRPInForce()
	p.autoRP.SetConfig(now, config)
	p.pim.SetAutoRP(now, config.Enabled())
	for name := range old.PIMInterfaces {
		if !p.config.speaksPIM(name) {
			p.autoRP.RemoveInterface(name)
		}
	}
	if old.autoRPInForce().Enabled() && !config.Enabled() { // its groups are PIM's again
		for _, name := range old.Interfaces() {
			p.membership.Republish(now, name)
		}
	}
}

func (p *Plane) applyAutoRP(now engine.Instant, name string) {
	if p.config.speaksPIM(name) {
		p.autoRP.SetInterface(now, p.linkForRouting(name), autorp.InterfaceConfig{Boundary: p.config.Boundaries[name]})
	}
}

// flushAutoRP comes before PIM's flush, so that restored routes find their RPs.
func (p *Plane) flushAutoRP(now engine.Instant) autorp.Output {
	out := p.autoRP.Flush()
	if out.MappingsChanged {
		var mappings []pim.Mapping
		for _, m := range p.autoRP.Mappings() {
			mappings = append(mappings, pim.Mapping{Groups: m.Groups, RP: m.RP, Negative: m.Negative})
		}
		p.pim.SetAutoRPMappings(now, mappings)
	}
	return out
}

// addAutoRPOutput also tells Auto-RP of the neighbours in PIM's output.
func (p *Plane) addAutoRPOutput(now engine.Instant, out *Output, a autorp.Output) {
	if len(a.Packets) > 0 { // a candidate's farewell must come before PIM's goodbye, after which nobody would listen
		out.Packets = append(a.Packets, out.Packets...)
	}
	out.PIMComplaints = append(out.PIMComplaints, a.Complaints...)
	out.AutoRP = AutoRPOutput{Entries: a.Entries, Global: a.Global}
	p.boundaries.count(a.Stops)
	for _, c := range out.Routing {
		if c.State != nil {
			p.autoRP.SetNeighbors(now, c.Key, len(c.State.Neighbors))
		}
	}
}

func (p *Plane) restoreAutoRP(now engine.Instant, m *Memo) {
	var entries []autorp.Entry
	for _, key := range slices.Sorted(maps.Keys(m.autoRP)) {
		entries = append(entries, m.autoRP[key])
	}
	p.autoRP.Restore(now, entries)
}

// writeAutoRP records the entries that are new or gone. A refresh writes nothing.
func (r *Recorder) writeAutoRP(entries []engine.Change[autorp.Key, autorp.EntryState]) {
	var named []engine.Change[string, autorp.EntryState]
	for _, c := range entries {
		name := fmt.Sprintf("%d,%v,%v", c.Key.Type, c.Key.Router, c.Key.Groups)
		named = append(named, engine.Change[string, autorp.EntryState]{Key: name, State: c.State})
	}
	writeIfChanged(r, "autorp", r.autoRP, named, (*autorp.EntryState).Memo)
}
