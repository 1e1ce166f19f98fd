package router

import (
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Only a portal's gateway hears the hosts. It copies their reports to the other
// systems, which so have joined upstream before they are needed.

// portalOf returns the portal that an interface is, or is a VLAN of.
func (r *Router) portalOf(name string) (portal string, vid uint16) {
	if r.config.Aggregates[name].Portal != nil {
		return name, 0
	}
	if l := r.links[name]; l.VID != 0 {
		for portal, c := range r.config.Aggregates {
			if c.Portal != nil && r.links[portal].Index == l.Parent {
				return portal, l.VID
			}
		}
	}
	return "", 0
}

func (r *Router) share(name string, packet []byte) {
	portal, vid := r.portalOf(name)
	if portal == "" {
		return
	}
	d, err := inet.Parse(packet)
	if err != nil {
		return
	}
	const room = 1400 // so that it fits an IPL, with its header
	switch m, _ := wire.Accept(d, r.config.Families[d.Family()].Membership[name].NeedAlert); m := m.(type) {
	case wire.OldReport, wire.Leave:
		r.aggregates.Share(aggregate.Report{Aggregate: portal, VID: vid, Packet: d.Marshal()})
	case wire.Report:
		var sets [][]wire.Record
		for n, record := range m.Records {
			if n == 0 || record.Group != m.Records[n-1].Group {
				sets = append(sets, nil)
			}
			sets[len(sets)-1] = append(sets[len(sets)-1], record)
		}
		for _, part := range wire.Pack(d.Family(), room, sets) {
			r.aggregates.Share(aggregate.Report{Aggregate: portal, VID: vid, Packet: wire.Encode(d.Src, part).Marshal()})
		}
	}
}

func (r *Router) receiveShared(report aggregate.Report) {
	d, err := inet.Parse(report.Packet)
	for name := range r.ports {
		if portal, vid := r.portalOf(name); portal == report.Aggregate && vid == report.VID && err == nil && wire.Carries(d) {
			r.planes[d.Family()].Receive(r.now(), name, d)
		}
	}
}

// brief has the hosts report again, for a system that has just joined a portal.
func (r *Router) brief(joined string) {
	for name := range r.ports {
		if portal, _ := r.portalOf(name); portal == joined {
			for _, plane := range r.planes {
				plane.Query(r.now(), name)
			}
		}
	}
}
