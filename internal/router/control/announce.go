package control

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
)

// minAnnouncementSpacing bounds what a host achieves by imitating the query of package announce.
const minAnnouncementSpacing = 20 * time.Millisecond

// announce follows the query by which an active-backup aggregate tells that a link now leads to
// another switch. That switch knows neither our groups nor that we are a router.
//
// The engines do not get the query itself, since it shows no querier.
func (p *Plane) announce(now engine.Instant, name string) {
	last, announced := p.announced[name]
	if announced && now.Sub(last) < minAnnouncementSpacing {
		return
	}
	p.announced[name] = now
	p.host.ReportAtOnce(now, name)
	p.pim.SendHello(now, name)
	p.membership.Query(now, name)
	p.mrd.Advertise(now, name)
}
