package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An iface is the protocol on one interface.
type iface struct {
	// All interfaces share these.
	family inet.Family
	clock  *timer.Clock
	ssm    *SSM
	sweeps *sweeper
	out    *outbox

	link    engine.Link
	config  Config
	querier querier

	groups table.Table[netip.Addr, *group]
	hinted slots.Set[*hintTable] // of the groups that have one
	static []inet.Channel        // as of the last sweep of static channels
	epochs epochs

	// These two leave out what was learnt before the link last went down.
	groupCount, sourceCount int
	// tracked counts hosts, their sources and their hints, in all groups.
	tracked int

	// relearnInterval stands in for the Group Membership Interval during Restore.
	relearnInterval time.Duration

	localListeners timer.Timer
	counters       Counters

	changed   bool // it is in the outbox
	published bool // the driver has its state
	removed   bool // it stays only until its groups have been swept away
}

func newIface(f inet.Family, clock *timer.Clock, ssm *SSM, sweeps *sweeper, out *outbox) *iface {
	i := &iface{family: f, clock: clock, ssm: ssm, sweeps: sweeps, out: out}
	i.groups = table.NewSorted[*group](table.GroupKeys())
	i.querier = querier{clock: clock, config: &i.config, sendGeneralQuery: i.sendGeneralQuery}
	return i
}

// update brings the interface in line with its link and settings, and disturbs
// nothing that is the same.
func (i *iface) update(link engine.Link, config Config) {
	oldLink, old := i.link, i.config
	i.link, i.config = link, config
	i.removed = false
	i.markChanged()
	if !link.Up() {
		if oldLink.Up() {
			i.linkDown()
		}
		return
	}

	if link.Addr != oldLink.Addr || config.Version != old.Version {
		i.querier.start(link.Addr)
	} else if config.QueryInterval != old.QueryInterval || config.Robustness != old.Robustness {
		i.querier.queryNow() // the timers of present members were set by the old values
	}
	i.querier.limitOtherQuerierTimer()

	if !oldLink.Up() || !slices.Equal(config.Static, old.Static) {
		i.staticChanged()
	}
	if !oldLink.Up() {
		return
	}
	if config.ExplicitTracking != old.ExplicitTracking {
		i.trackingChanged()
	}
	if config.AcceptHints != old.AcceptHints || config.AcceptQoS != old.AcceptQoS {
		i.hintSettingsChanged()
	}
	if !slices.Equal(config.Groups, old.Groups) || !slices.Equal(config.Sources, old.Sources) {
		i.filtersChanged(old)
	}
	if !config.Boundary.Equal(old.Boundary) {
		i.boundaryChanged()
	}
	if !slices.Equal(config.OffSubnet, old.OffSubnet) {
		i.trustChanged()
	}
}

func (i *iface) remove() {
	i.update(engine.Link{Name: i.link.Name}, Config{})
	i.counters = Counters{}
	i.removed = true
}

func (i *iface) sendGeneralQuery() {
	i.send(wire.Query{Group: i.family.Zero(), MaxResponse: i.config.ResponseInterval})
}

func (i *iface) send(q wire.Query) {
	q.Version = i.config.Version
	q.Robustness = i.querier.robustness()
	q.Interval = i.querier.queryInterval()
	i.out.Packets = append(i.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.Encode(i.link.Addr, q)})
	i.counters.QueriesSent[q.Version]++
	i.markChanged()
}

func (i *iface) drop(from netip.Addr, reason inet.Drop) {
	i.counters.Drops[reason]++
	i.complain(from, reason)
	i.markChanged()
}

func (i *iface) complain(from netip.Addr, err error) {
	i.out.Complaints = append(i.out.Complaints, engine.Complaint{Interface: i.link.Name, From: from, Err: err})
}

// markChanged notes that the interface's state needs publishing.
func (i *iface) markChanged() {
	if !i.changed {
		i.changed = true
		i.out.changedIfaces = append(i.out.changedIfaces, i)
	}
}
