package host

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// ReportAtOnce is [Engine.Report] with no random delay, for a link whose streams have stopped
// until a switch hears the reports.
func (e *Engine) ReportAtOnce(now engine.Instant, name string) {
	e.clock.Tick(now)
	if i := e.ifaces[name]; i != nil && i.link.Up() {
		i.scheduleResponse(wire.Query{Group: e.family.Zero()})
	}
}
