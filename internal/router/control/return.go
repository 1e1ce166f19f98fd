package control

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A link that returns has forgotten its neighbours, and often its listeners. A switch may
// give it carrier a little before it forwards, and the next Hello, query and report
// would come only after half a minute or more. So they are repeated, after each of these pauses.
var reminderPauses = [...]time.Duration{500 * time.Millisecond, time.Second, 2 * time.Second}

// followReturn comes after the engines have been told of a link. Each name that has been
// up has a timer, which runs while reminders are due.
func (p *Plane) followReturn(now engine.Instant, link engine.Link, wasUp bool) {
	reminder := p.reminders[link.Name]
	switch {
	case wasUp, !link.Up():
	case reminder == nil:
		p.reminders[link.Name] = &timer.Timer{}
	default:
		p.clock.Tick(now)
		p.membership.Query(now, link.Name)
		p.remindAfter(link.Name, reminderPauses[:])
	}
}

func (p *Plane) remindAfter(name string, pauses []time.Duration) {
	if len(pauses) == 0 {
		return
	}
	p.clock.Start(p.reminders[name], pauses[0], func() {
		p.pim.SendHello(p.clock.Now(), name)
		p.membership.Query(p.clock.Now(), name)
		p.host.Report(p.clock.Now(), name)
		p.remindAfter(name, pauses[1:])
	})
}

// forgetUnusedLinks drops the reminders of the interfaces that have left the settings.
func (p *Plane) forgetUnusedLinks(old Config) {
	used := p.config.Interfaces()
	for _, name := range old.Interfaces() {
		if _, found := slices.BinarySearch(used, name); !found {
			p.clock.Stop(p.reminders[name])
			delete(p.reminders, name)
		}
	}
}
