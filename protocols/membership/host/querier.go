package host

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// querier is what general queries have told of the link's routers.
type querier struct {
	addr    netip.Addr // the last to query
	present timer.Timer

	// What it announces, or zero.
	robustness uint8
	interval   time.Duration

	older [wire.V3]olderQuerier // by version: RFC 9776 §7.2.1
}

type olderQuerier struct {
	addr    netip.Addr // invalid if there have been several
	present timer.Timer
}

func (i *iface) hearQuerier(from netip.Addr, q wire.Query) {
	i.querier.addr, i.querier.robustness, i.querier.interval = from, q.Robustness, q.Interval
	i.expectQuerier(q.MaxResponse)
	for version := wire.V1; version < wire.V3; version++ {
		switch old := &i.querier.older[version]; {
		case version == q.Version:
			if !old.present.Running() {
				old.addr = from
			} else if old.addr != from {
				old.addr = netip.Addr{}
			}
			i.clock.Start(&old.present, i.queryRounds()+q.MaxResponse, i.reviewVersion)
		case version < q.Version && old.addr == from && !from.IsUnspecified():
			// The RFC would wait out the timer, though the one old router has just been upgraded.
			i.clock.Stop(&old.present)
		}
	}
	if q.Version < wire.V3 {
		i.releaseKernel()
	}
	i.reviewVersion()
}

// expectQuerier gives the querier as long as another router would (§8.5).
func (i *iface) expectQuerier(response time.Duration) {
	i.clock.Start(&i.querier.present, i.queryRounds()+response/2, func() {
		i.querier.addr = netip.Addr{}
		i.touch()
	})
}

func (i *iface) forgetQuerier() {
	i.clock.Stop(&i.querier.present)
	for version := range i.querier.older {
		i.clock.Stop(&i.querier.older[version].present)
	}
	i.querier = querier{}
}

func (i *iface) compatibility() wire.Version {
	for version := wire.V1; version < i.config.Version; version++ {
		if i.querier.older[version].present.Running() {
			return version
		}
	}
	return i.config.Version
}

func (i *iface) reviewVersion() {
	if i.version != i.compatibility() {
		i.restart()
		i.touch()
	}
}

func (i *iface) robustness() uint8 { return cmp.Or(i.querier.robustness, i.config.Robustness) }

func (i *iface) queryRounds() time.Duration {
	return time.Duration(i.robustness()) * cmp.Or(i.querier.interval, i.config.QueryInterval)
}
