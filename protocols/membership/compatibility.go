package membership

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The Group Compatibility Mode (§7.3.2). A report of version 1 or 2 starts a timer for
// that version, and the group runs in the oldest version whose timer is running.

// olderHosts holds the Older Host Present timers. It is nil until such a host reports.
type olderHosts struct {
	v1, v2 timer.Timer
}

func (g *group) noteOlderHost(version wire.Version) {
	if g.older == nil {
		g.older = &olderHosts{}
	}
	present := &g.older.v2
	if version == wire.V1 {
		present = &g.older.v1
	}
	if !present.Running() {
		g.markChanged()
	}
	g.iface.clock.Start(present, g.iface.olderHostInterval(), g.markChanged)
}

func (o *olderHosts) stop(clock *timer.Clock) {
	if o != nil {
		clock.Stop(&o.v1)
		clock.Stop(&o.v2)
	}
}

// compatibility returns the Group Compatibility Mode.
func (g *group) compatibility() wire.Version {
	switch {
	case g.older != nil && g.older.v1.Running():
		return wire.V1
	case g.older != nil && g.older.v2.Running():
		return min(wire.V2, g.iface.config.Version)
	}
	return g.iface.config.Version
}
