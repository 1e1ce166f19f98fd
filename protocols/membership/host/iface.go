package host

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An iface is the protocol on one interface.
type iface struct {
	// All interfaces share these.
	family inet.Family
	rand   *rand.Rand
	clock  *timer.Clock
	sweeps *sweep.Queue[sweepKey]
	out    *outbox

	link    engine.Link // down unless enabled
	config  Config
	querier querier
	version wire.Version // the Host Compatibility Mode

	groups       table.Table[netip.Addr, *group]
	wantedGroups int // those whose state is not empty
	kernelGroups int // those with a record of the kernel's
	epochs       epochs

	unreported        []*group          // with a change to report at the next flush
	retransmitting    slots.Set[*group] // with one to report again
	retransmitTimer   timer.Timer
	generalTimer      timer.Timer    // the Interface Timer of §5.2
	olderResponsesDue engine.Instant // for the last general query in version 1 or 2

	// Records wait here, by group, to share reports.
	queuedRecords, queuedHints [][]wire.Record

	counters Counters

	enabled       bool
	changed       bool // it is in the outbox
	justRestarted bool // since the last flush
}

func (i *iface) update(link engine.Link, config Config) {
	oldLink, old, wasEnabled := i.link, i.config, i.enabled
	i.link, i.config = link, config
	i.enabled = true
	i.markChanged()
	if !link.Up() {
		i.forgetQuerier()
	} else if !wasEnabled {
		i.expectQuerier(0)
	}
	if !wasEnabled || i.version != i.compatibility() || link.Addr != oldLink.Addr || config.Format != old.Format {
		i.restart()
	}
	if !config.Boundary.Equal(old.Boundary) {
		i.boundaryChanged()
	}
}

func (i *iface) disable() {
	i.sendReports()
	i.link = engine.Link{Name: i.link.Name}
	i.enabled = false
	i.forgetQuerier()
	i.restart()
}

func (i *iface) receive(d inet.Datagram) {
	if d.Src.Is6() && d.Src.IsUnspecified() {
		return // a host whose address is tentative
	}
	m, err := wire.Accept(d, i.config.NeedAlert)
	if err == nil && !i.heeds(d.Src) {
		err = inet.DropOffSubnet
	}
	if err != nil {
		reason := engine.DropReason(err)
		i.counters.Drops[reason]++
		i.out.Complaints = append(i.out.Complaints, engine.Complaint{Interface: i.link.Name, From: d.Src, Err: reason})
		i.markChanged()
		return
	}
	switch m := m.(type) {
	case wire.Query:
		i.counters.QueriesReceived[m.Version]++
		i.markChanged()
		if m.Group.IsUnspecified() {
			i.receiveGeneralQuery(d.Src, m)
		}
		i.scheduleResponse(m)
	case wire.OldReport: // another host's report suppresses this one's: RFC 2236 §3
		if g := i.findGroup(m.Group); g != nil && i.version < wire.V3 {
			g.cancelResponse()
		}
	}
}

// sendReports packs the changes and responses of this turn into reports. Hints follow in
// reports of their own.
func (i *iface) sendReports() {
	for _, g := range i.unreported {
		g.catchUp()
		g.unreported = false
		g.reportChange()
	}
	for _, sets := range [][][]wire.Record{i.queuedRecords, i.queuedHints} {
		for _, report := range wire.Pack(i.family, i.link.MTU, sets) {
			i.send(report)
		}
	}
	i.unreported = nil
	i.queuedRecords, i.queuedHints = nil, nil
}

func (i *iface) send(m wire.Message) {
	i.out.Packets = append(i.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.Encode(i.link.Addr, m)})
	i.counters.ReportsSent++
	i.markChanged()
}

// randomDelay returns a delay within (0, limit].
func (i *iface) randomDelay(limit time.Duration) time.Duration {
	return 1 + time.Duration(i.rand.Int64N(int64(max(limit, 1))))
}

// markChanged notes that the interface has reports to send or state to publish.
func (i *iface) markChanged() {
	if !i.changed {
		i.changed = true
		i.out.changedIfaces = append(i.out.changedIfaces, i)
	}
}
