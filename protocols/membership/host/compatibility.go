package host

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The Host Compatibility Mode (§7.2.1). A general query of version 1 or 2 starts a timer
// for that version, and the interface speaks the oldest version whose timer is running.
// When the mode changes, it cancels its pending reports and announces every group afresh.

// querier is what general queries have told of the link's routers.
type querier struct {
	addr    netip.Addr // the last to query
	present timer.Timer

	// What it announces, or zero (§4.1.6, §4.1.7).
	robustness uint8
	interval   time.Duration

	older [wire.V3]olderQuerier // by version
}

type olderQuerier struct {
	addr    netip.Addr  // invalid if there have been several
	present timer.Timer // the Older Version Querier Present Timer
}

func (i *iface) receiveGeneralQuery(from netip.Addr, q wire.Query) {
	i.querier.addr = from
	i.querier.robustness = q.Robustness
	i.querier.interval = q.AdoptedInterval(i.config.QueryInterval, i.config.Robustness)
	i.expectQuerier(q.MaxResponse)
	for version := wire.V1; version < wire.V3; version++ {
		old := &i.querier.older[version]
		switch {
		case version == q.Version:
			if !old.present.Running() {
				old.addr = from
			} else if old.addr != from {
				old.addr = netip.Addr{}
			}
			i.clock.Start(&old.present, i.queryRounds()+q.MaxResponse, i.reviewVersion)
		case version < q.Version && old.addr == from && !from.IsUnspecified():
			// The only older router has been upgraded. The RFC would wait for the timer.
			i.clock.Stop(&old.present)
		}
	}
	if q.Version < wire.V3 {
		i.releaseKernelRecords()
	}
	i.reviewVersion()
}

// heeds reports whether a sender counts. Many providers query from outside the subnet, and
// would end our streams if we did not answer. So that is refused only while the link has
// a querier of its own.
func (i *iface) heeds(sender netip.Addr) bool {
	trusted := func(a netip.Addr) bool { return i.link.Trusts(a, i.config.OffSubnet) }
	hasOwnQuerier := i.querier.addr.IsValid() && trusted(i.querier.addr)
	return sender.IsUnspecified() || trusted(sender) || !hasOwnQuerier
}

// expectQuerier waits for the next query for the Other Querier Present Interval (§8.5).
func (i *iface) expectQuerier(response time.Duration) {
	i.clock.Start(&i.querier.present, i.queryRounds()+response/2, func() {
		i.querier.addr = netip.Addr{}
		i.markChanged()
	})
}

func (i *iface) forgetQuerier() {
	i.clock.Stop(&i.querier.present)
	for version := range i.querier.older {
		i.clock.Stop(&i.querier.older[version].present)
	}
	i.querier = querier{}
}

// compatibility returns the mode that the timers and the settings call for.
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
	}
}

func (i *iface) robustness() uint8 { return cmp.Or(i.querier.robustness, i.config.Robustness) }

func (i *iface) queryRounds() time.Duration {
	return time.Duration(i.robustness()) * cmp.Or(i.querier.interval, i.config.QueryInterval)
}
