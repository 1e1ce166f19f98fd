package host

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/slots"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An iface is the protocol on one interface.
type iface struct {
	*Engine

	link    engine.Link // down unless enabled
	config  Config
	querier querier
	version wire.Version // the Host Compatibility Mode

	groups map[netip.Addr]*group
	wanted int // how many of them are not empty

	fresh   []*group          // with a change to report now
	repeats slots.Set[*group] // with one to report again
	repeat  timer.Timer
	general timer.Timer // until the answer to a general query

	// Records wait here, by group, to share reports.
	memberships, hints [][]wire.Record

	counters Counters

	enabled, changed bool
}

// iface returns the interface, which is new and silent if there was none.
func (e *Engine) iface(name string) *iface {
	i := e.ifaces[name]
	if i == nil {
		i = &iface{Engine: e, link: engine.Link{Name: name}, groups: map[netip.Addr]*group{}}
		e.ifaces[name] = i
	}
	return i
}

func (i *iface) update(link engine.Link, config Config) {
	oldLink, old, started := i.link, i.config, !i.enabled
	i.link, i.config, i.enabled = link, config, true
	i.touch()
	if !link.Up() {
		i.forgetQuerier()
	} else if started {
		i.expectQuerier(0)
	}
	if i.version != i.compatibility() || link.Addr != oldLink.Addr || config.Format != old.Format {
		i.restart()
	}
}

// restart cancels all that is pending (RFC 9776 §7.2.1), and announces every
// group afresh, to whoever may be listening now.
func (i *iface) restart() {
	i.version = i.compatibility()
	i.clock.Stop(&i.general)
	i.clock.Stop(&i.repeat)
	i.memberships, i.hints = nil, nil
	i.eachGroup(func(g *group) {
		g.cancel()
		if !i.link.Up() {
			g.kernel = kernelRecord{}
		}
		g.reported = engine.Records{}
		g.review()
		g.touch()
	})
}

func (i *iface) eachGroup(do func(*group)) {
	for _, addr := range addrset.Keys(i.groups) {
		do(i.groups[addr])
	}
}

func (i *iface) receive(d inet.Datagram) {
	if d.Src.Is6() && d.Src.IsUnspecified() {
		return // a host whose address is tentative
	}
	m, err := wire.Accept(d, i.config.NeedAlert)
	if err != nil {
		reason := engine.DropReason(err)
		i.counters.Drops[reason]++
		i.out.Complaints = append(i.out.Complaints, engine.Complaint{Interface: i.link.Name, From: d.Src, Err: reason})
		i.touch()
		return
	}
	switch m := m.(type) {
	case wire.Query:
		i.counters.QueriesReceived[m.Version]++
		i.touch()
		if m.Group.IsUnspecified() {
			i.hearQuerier(d.Src, m)
		}
		i.scheduleAnswer(m)
	case wire.OldReport: // it speaks for us too: RFC 2236 §3
		if g := i.groups[m.Group]; g != nil && i.version < wire.V3 {
			g.cancelAnswer()
		}
	}
}

// queue sends a group's records, and then its hints if asked to.
func (g *group) queue(records []wire.Record, hints bool) {
	if aux := wire.QoSAux(g.state.QoS); aux != nil && g.config.Format != Standard {
		for n := range records {
			records[n].Aux = aux
		}
	}
	if len(records) > 0 {
		g.memberships = append(g.memberships, records)
	}
	if hints && g.config.Format != Standard {
		g.hints = append(g.hints, wire.HintRecords(g.addr, g.state.Hints, g.link.MTU))
	}
	g.iface.touch()
}

func (i *iface) sendReports() {
	for _, g := range i.fresh {
		g.fresh = false
		g.reportChange()
	}
	for _, sets := range [][][]wire.Record{i.memberships, i.hints} {
		for _, report := range wire.Pack(i.family, i.link.MTU, sets) {
			i.send(report)
		}
	}
	i.fresh, i.memberships, i.hints = nil, nil, nil
}

func (i *iface) send(m wire.Message) {
	i.out.Packets = append(i.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.Encode(i.link.Addr, m)})
	i.counters.ReportsSent++
	i.touch()
}

// random returns a delay within (0, limit].
func (i *iface) random(limit time.Duration) time.Duration {
	return 1 + time.Duration(i.rand.Int64N(int64(max(limit, 1))))
}

// touch notes that the interface has reports to send or state to publish.
func (i *iface) touch() {
	if !i.changed {
		i.changed = true
		i.changedIfaces = append(i.changedIfaces, i)
	}
}
