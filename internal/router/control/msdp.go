package control

// What MSDP and PIM tell each other.

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
)

// msdpPart is a plane's MSDP, with the PIM that it serves.
type msdpPart struct {
	*msdp.Engine

	pim *pim.Engine
}

// MSDP returns the engine, for the events of its connections. Its output is in the plane's.
func (p *Plane) MSDP() *msdp.Engine { return p.msdp.Engine }

// configure follows PIM's settings. Without routing there is no RP, and so no MSDP.
func (m msdpPart) configure(now engine.Instant, plane *Config) {
	var config msdp.Config
	if plane.Routing && len(plane.MSDP.Peers) > 0 {
		config = plane.MSDP
		config.SSM = plane.PIM.SSM
		config.Boundaries = plane.Boundaries
	}
	m.SetConfig(now, config)
	m.pim.SetMSDP(now, len(config.Peers) > 0)
}

// flush comes before PIM's flush, so that a source is joined in the turn that brings it.
func (m msdpPart) flush(now engine.Instant) msdp.Output {
	out := m.Flush()
	for _, s := range out.Sources {
		m.pim.ReceiveRemoteSource(now, pim.RemoteSource(s))
	}
	return out
}

// follow takes PIM's output. That leaves MSDP busy, so the next turn comes at once.
func (m msdpPart) follow(now engine.Instant, out pim.MSDPOutput) {
	for _, s := range out.OwnSources {
		if s.RP.IsValid() {
			m.Originate(now, s.Channel, s.RP, s.Packet)
		} else {
			m.StopOriginating(now, s.Channel)
		}
	}
	for _, group := range out.Wanted {
		m.Recall(now, group)
	}
}

func (r *Recorder) rewriteSourceCache(p *Plane, step func() bool) bool {
	put := rewriter(r, "sa", appendChannel, itself[msdp.EntryState])
	for c, state := range p.msdp.Entries() {
		put(c, state)
		if !step() {
			return false
		}
	}
	return true
}
