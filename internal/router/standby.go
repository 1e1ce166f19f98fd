package router

// Only a portal's gateway hears the hosts. It copies their reports to the other systems
// of the portal, so that those have joined upstream before they have to take over.

import (
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// maxSharedReport is a length that fits an intra-portal link, with that link's header.
const maxSharedReport = 1400

// portalOf returns the portal that an interface is, or is a VLAN of.
func (l *loop) portalOf(name string) (portal string, vid uint16) {
	if l.config.Aggregates[name].Portal != nil {
		return name, 0
	}
	link := l.links[name]
	if link.VID == 0 {
		return "", 0
	}
	for portal, c := range l.config.Aggregates {
		if c.Portal != nil && l.links[portal].Index == link.Parent {
			return portal, link.VID
		}
	}
	return "", 0
}

// shareWithPortal copies a valid report that came on a portal's interface to the other systems.
func (l *loop) shareWithPortal(in *instance, name string, packet []byte) {
	portal, vid := l.portalOf(name)
	if portal == "" {
		return
	}
	d, err := inet.Parse(packet)
	if err != nil {
		return
	}
	send := func(d inet.Datagram) {
		l.shareReport(aggregate.Report{Aggregate: portal, VID: vid, Packet: d.Marshal()})
	}
	message, _ := wire.Accept(d, in.config.Families[d.Family()].Membership[name].NeedAlert)
	switch m := message.(type) {
	case wire.OldReport, wire.Leave:
		send(d)
	case wire.Report:
		for _, part := range wire.Pack(d.Family(), maxSharedReport, splitByGroup(m.Records)) {
			send(wire.Encode(d.Src, part))
		}
	}
}

// splitByGroup returns the runs of records for one group, which must stay in one report.
func splitByGroup(records []wire.Record) (runs [][]wire.Record) {
	for n, record := range records {
		if n == 0 || record.Group != records[n-1].Group {
			runs = append(runs, nil)
		}
		runs[len(runs)-1] = append(runs[len(runs)-1], record)
	}
	return runs
}

// receiveShared handles a report that another system of a portal heard.
func (l *loop) receiveShared(report aggregate.Report) {
	d, err := inet.Parse(report.Packet)
	if err != nil || !wire.Carries(d) {
		return
	}
	for name, index := range l.ports.indexes {
		if portal, vid := l.portalOf(name); portal == report.Aggregate && vid == report.VID {
			l.ownerOf(index).planes[d.Family()].Receive(l.now(), name, d)
		}
	}
}

// queryPortal has the hosts report again, for a system that has just joined a portal.
func (l *loop) queryPortal(joined string) {
	l.queryWhere(func(name string) bool {
		portal, _ := l.portalOf(name)
		return portal == joined
	})
}
