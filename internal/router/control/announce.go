package control

import (
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
)

// announcementsPerSecond bounds what a host achieves by imitating the query of package announce.
const announcementsPerSecond = 20

// announce follows the query by which an active-backup aggregate tells that a link now leads to
// another switch. That switch knows neither our groups nor that we are a router.
//
// The engines do not get the query itself, since it shows no querier.
func (p *Plane) announce(now engine.Instant, name string) {
	if p.announced[name] == nil {
		p.announced[name] = &timer.Limit{}
	}
	p.clock.Tick(now)
	if !p.announced[name].Allow(&p.clock, announcementsPerSecond) {
		return
	}
	p.host.ReportAtOnce(now, name)
	p.pim.SendHello(now, name)
	p.membership.Query(now, name)
	p.mrd.Advertise(now, name)
}
