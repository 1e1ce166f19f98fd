package control

// What MSDP and PIM tell each other.

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
)

// MSDP returns the engine, for the events of its connections. Its output is in the plane's.
func (p *Plane) MSDP() *msdp.Engine { return p.msdp }

// configureMSDP follows PIM's settings. Without routing there is no RP, and so no MSDP.
func (p *Plane) configureMSDP(now engine.Instant) {
	var config msdp.Config
	if p.config.Routing && len(p.config.MSDP.Peers) > 0 {
		config = p.config.MSDP
		config.SSM = p.config.PIM.SSM
		config.Boundaries = p.config.Boundaries
	}
	p.msdp.SetConfig(now, config)
	p.pim.SetMSDP(now, len(config.Peers) > 0)
}

// flushMSDP comes before PIM's flush, so that a source is joined in the turn that brings it.
func (p *Plane) flushMSDP(now engine.Instant) msdp.Output {
	out := p.msdp.Flush()
	for _, s := range out.Sources {
		p.pim.ReceiveRemoteSource(now, pim.RemoteSource(s))
	}
	return out
}

// tellMSDP passes on PIM's output. That leaves MSDP busy, so the next turn comes at once.
func (p *Plane) tellMSDP(now engine.Instant, out pim.MSDPOutput) {
	for _, s := range out.OwnSources {
		if s.RP.IsValid() {
			p.msdp.Originate(now, s.Channel, s.RP, s.Packet)
		} else {
			p.msdp.StopOriginating(now, s.Channel)
		}
	}
	for _, group := range out.Wanted {
		p.msdp.Recall(now, group)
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
