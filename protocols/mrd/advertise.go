package mrd

import "github.com/coppice-net/coppice/protocols/engine"

// Advertise brings an interface's next Advertisement forward, for a switch that has heard none.
func (e *Engine) Advertise(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil {
		e.clock.Lower(&i.timer, minSpacing)
	}
}
