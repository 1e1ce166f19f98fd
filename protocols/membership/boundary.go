package membership

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// What hosts may not ask for because it would not cross the interface's boundary, and
// what becomes of the hosts that are no longer trusted.

func (i *iface) stops(source, group netip.Addr) bool {
	return i.config.Boundary.Stops(inet.Channel{Source: source, Group: group}, forwarding.Outbound)
}

// screen takes the stopped sources out of a record, and reports whether its group may cross at all.
func (i *iface) screen(r wire.Record) (screened wire.Record, crosses bool) {
	if len(i.config.Boundary.Rules) == 0 {
		return r, true
	}
	named := len(r.Sources)
	crosses = !i.stops(i.family.Zero(), r.Group)
	r.Sources = slices.DeleteFunc(r.Sources, func(source netip.Addr) bool { return i.stops(source, r.Group) })
	if !crosses || len(r.Sources) < named {
		i.out.Stops = append(i.out.Stops, forwarding.Stop{Interface: i.link.Name, Message: forwarding.Report, Direction: forwarding.Inbound})
	}
	return r, crosses
}

func (i *iface) boundaryChanged() {
	var prefixes []netip.Prefix
	for _, rule := range i.config.Boundary.Rules {
		prefixes = append(prefixes, rule.Groups.Prefixes...)
	}
	i.policyChanged(spansWhere(i.family, prefixes, func(group netip.Addr) bool {
		return slices.ContainsFunc(i.config.Boundary.Rules, func(rule forwarding.BoundaryRule) bool {
			return inet.AllowList(rule.Groups.Prefixes).Admits(group)
		})
	}))
}

// trustChanged acts as if each group's last reporter had left, if it is no longer heeded.
// The queries that follow keep the group for any other listener.
func (i *iface) trustChanged() {
	i.sweep(sweepKey{kind: sweepUntrusted}, i.allGroups, func(g *group) {
		if g.reporter.IsValid() && !g.reporter.IsUnspecified() && !i.link.Trusts(g.reporter, i.config.OffSubnet) {
			i.receiveRecord(g.reporter, i.config.Version, wire.Record{Type: wire.ToInclude, Group: g.addr})
		}
	})
	i.sweeps.queryAfterwards(i)
}
