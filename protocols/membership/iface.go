package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An iface is the protocol on one interface.
type iface struct {
	*Engine

	link    engine.Link
	config  Config
	querier querier

	groups  table.Table[netip.Addr, *group]
	sources int // in all groups
	tracked int // hosts, their sources and their hints, in all groups

	// relearning stands in for the membership interval while a memo is restored.
	relearning time.Duration

	localListeners timer.Timer
	counters       Counters

	changed, removed bool
}

// update brings the interface in line with its link and settings, and disturbs
// nothing that is the same.
func (i *iface) update(link engine.Link, config Config) {
	oldLink, old := i.link, i.config
	if oldLink.Up() && !link.Up() {
		i.stop()
	}
	i.link, i.config = link, config
	i.touch()
	if !link.Up() {
		return
	}
	if link.Addr != oldLink.Addr || config.Version != old.Version {
		i.startQuerier()
	} else if config.QueryInterval != old.QueryInterval || config.Robustness != old.Robustness {
		i.queryNow() // the timers of present members were set by the old values
	}
	if !i.isQuerier() { // or new members would expire before we took over
		i.clock.Lower(&i.querier.timer, i.otherQuerierInterval())
	}
	if !oldLink.Up() {
		i.setStatic(nil, config.Static)
		return
	}
	if !slices.Equal(config.Static, old.Static) {
		i.setStatic(old.Static, config.Static)
	}
	if config.ExplicitTracking != old.ExplicitTracking {
		i.restartTracking()
	}
	if config.AcceptHints != old.AcceptHints || config.AcceptQoS != old.AcceptQoS {
		i.eachGroup((*group).forgetHints)
		i.queryNow()
	}
	if !slices.Equal(config.Groups, old.Groups) || !slices.Equal(config.Sources, old.Sources) {
		i.reviewPolicy()
	}
}

// stop forgets all that was learnt on the link.
func (i *iface) stop() {
	i.eachGroup(func(g *group) {
		g.static = false
		g.forgetHints()
		g.dropExclude()
		for _, s := range g.sources {
			s.static = false
			s.leaveInclude()
		}
	})
	i.clock.Stop(&i.querier.timer)
	i.clock.Stop(&i.localListeners)
	i.querier = querier{}
	i.touch()
}

// eachGroup edits every group in turn.
func (i *iface) eachGroup(edit func(*group)) {
	for _, g := range i.groups.Ordered() {
		edit(g)
		g.reviewAll()
		g.settle()
	}
}

// reviewPolicy drops what the filters and the SSM settings no longer allow, and
// asks the hosts for what they newly do.
func (i *iface) reviewPolicy() {
	i.eachGroup(func(g *group) {
		admitted := i.config.Groups.Admits(g.addr)
		if !admitted || i.ssm.Ranges.Contains(g.addr) {
			g.dropExclude()
		}
		for _, s := range g.sources {
			if !admitted || !i.config.Sources.Admits(s.addr) {
				s.leaveInclude()
			}
		}
	})
	i.queryNow()
}

// setStatic adds before it removes, so that what stays is never interrupted.
// Static channels are the operator's own, so filters and limits do not apply.
func (i *iface) setStatic(old, channels []inet.Channel) {
	kept := map[inet.Channel]bool{}
	for _, c := range channels {
		kept[c] = true
		i.markStatic(c, true)
	}
	for _, c := range old {
		if !kept[c] {
			i.markStatic(c, false)
		}
	}
}

func (i *iface) markStatic(c inet.Channel, static bool) {
	g := i.group(c.Group)
	if c.IsAnySource() {
		g.static = static
		g.reviewAll()
	} else {
		s := g.source(c.Source)
		s.static = static
		s.review()
	}
	g.touch()
	g.settle()
}

func (i *iface) send(q wire.Query) {
	q.Version, q.Robustness, q.Interval = i.config.Version, i.robustness(), i.queryInterval()
	i.out.Packets = append(i.out.Packets, engine.Packet{Interface: i.link.Name, Datagram: wire.Encode(i.link.Addr, q)})
	i.counters.QueriesSent[q.Version]++
	i.touch()
}

func (i *iface) drop(from netip.Addr, reason inet.Drop) {
	i.counters.Drops[reason]++
	i.complain(from, reason)
	i.touch()
}

func (i *iface) complain(from netip.Addr, err error) {
	i.out.Complaints = append(i.out.Complaints, engine.Complaint{Interface: i.link.Name, From: from, Err: err})
}

// touch notes that the interface's state needs publishing.
func (i *iface) touch() {
	if !i.changed {
		i.changed = true
		i.changedIfaces = append(i.changedIfaces, i)
	}
}
