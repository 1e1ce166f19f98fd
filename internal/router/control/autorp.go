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

// An autoRPPart is the engine, with the steps that join it to PIM.
type autoRPPart struct{ *autorp.Engine }

// configure comes before the interfaces change, so that a role is given up while there are still some
// to say so on. It reports whether Auto-RP has stopped, and so given its two groups back to PIM.
func (a autoRPPart) configure(now engine.Instant, old, next Config, routing *pim.Engine) (stopped bool) {
	config := next.autoRPInForce()
	a.SetConfig(now, config)
	routing.SetAutoRP(now, config.Enabled())
	for name := range old.PIMInterfaces {
		if !next.speaksPIM(name) {
			a.RemoveInterface(name)
		}
	}
	return old.autoRPInForce().Enabled() && !config.Enabled()
}

func (a autoRPPart) apply(now engine.Instant, config *Config, link engine.Link) {
	if config.speaksPIM(link.Name) {
		a.SetInterface(now, link, autorp.InterfaceConfig{Boundary: config.Boundaries[link.Name]})
	}
}

// flushTo comes before PIM's flush, so that restored routes find their RPs.
func (a autoRPPart) flushTo(now engine.Instant, routing *pim.Engine) autorp.Output {
	out := a.Flush()
	if out.MappingsChanged {
		var mappings []pim.Mapping
		for _, m := range a.Mappings() {
			mappings = append(mappings, pim.Mapping{Groups: m.Groups, RP: m.RP, Negative: m.Negative})
		}
		routing.SetAutoRPMappings(now, mappings)
	}
	return out
}

// addOutput also tells Auto-RP of the neighbours in PIM's output.
func (a autoRPPart) addOutput(now engine.Instant, out *Output, own autorp.Output) {
	if len(own.Packets) > 0 { // a candidate's farewell must come before PIM's goodbye, after which nobody would listen
		out.Packets = slices.Concat(own.Packets, out.Packets)
	}
	out.PIMComplaints = append(out.PIMComplaints, own.Complaints...)
	out.AutoRP = AutoRPOutput{Entries: own.Entries, Global: own.Global}
	for _, c := range out.Routing {
		if c.State != nil {
			a.SetNeighbors(now, c.Key, len(c.State.Neighbors))
		}
	}
}

func (a autoRPPart) restore(now engine.Instant, records map[string]autorp.Entry) {
	var entries []autorp.Entry
	for _, key := range slices.Sorted(maps.Keys(records)) {
		entries = append(entries, records[key])
	}
	a.Restore(now, entries)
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
