package membership

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Linux joins this group on every interface of an IPv6 router.
var siteRouters = netip.MustParseAddr("ff05::2")

// errQuerierVersion is the warning of §7.3.1.
var errQuerierVersion = errors.New("another router queries in a different version; configure the oldest on all of them")

func (i *iface) receive(d inet.Datagram) {
	if d.Src.Is6() && d.Src.IsUnspecified() {
		return // normal while a host's address is tentative: RFC 9777 §5.2.14
	}
	m, err := wire.Accept(d, i.config.NeedAlert)
	// A host that has no address yet, and a snooping switch, send from 0.0.0.0.
	if err == nil && !d.Src.IsUnspecified() && !i.link.Trusts(d.Src, i.config.OffSubnet) {
		err = inet.DropOffSubnet
	}
	if err != nil {
		i.drop(d.Src, engine.DropReason(err))
		return
	}
	i.markChanged()
	switch m := m.(type) {
	case wire.Query:
		if !i.link.Owns(d.Src) {
			i.receiveQuery(d.Src, m)
		}
	case wire.Report:
		i.counters.Reports[wire.V3]++
		for _, r := range withoutStandardCopies(m.Records) {
			if !r.IsHint() {
				i.receiveRecord(d.Src, wire.V3, r)
			}
		}
		i.receiveHints(d.Src, m)
	case wire.OldReport: // the translations of RFC 9776 §7.3.2
		i.counters.Reports[m.Version]++
		i.receiveRecord(d.Src, m.Version, wire.Record{Type: wire.IsExclude, Group: m.Group})
	case wire.Leave:
		i.counters.Leaves++
		i.receiveRecord(d.Src, wire.V2, wire.Record{Type: wire.ToInclude, Group: m.Group})
	}
}

func (i *iface) receiveQuery(from netip.Addr, q wire.Query) {
	i.counters.QueriesReceived[q.Version]++
	if !q.Group.IsUnspecified() {
		if g := i.findGroup(q.Group); g != nil && !q.Suppress {
			g.receiveSpecificQuery(q)
		}
		return
	}
	if from.IsUnspecified() { // a snooping switch, which takes no part in the election: RFC 4541 §2.1.1
		return
	}
	if q.Version != i.config.Version {
		i.complain(from, errQuerierVersion)
	}
	i.querier.receiveGeneralQuery(from, q)
}

// withoutStandardCopies removes the standard change records with which a dual host
// repeats its changes for standard routers. A new EXCLUDE record is announced
// by IS_EX, which a standard host never mixes with changes.
func withoutStandardCopies(records []wire.Record) []wire.Record {
	if !slices.ContainsFunc(records, func(r wire.Record) bool { return r.Type.IsStandardChange() }) {
		return records
	}
	dual := map[netip.Addr]bool{}
	for _, r := range records {
		if r.Type.IsDualChange() || r.Type == wire.IsExclude {
			dual[r.Group] = true
		}
	}
	if len(dual) == 0 {
		return records
	}
	return slices.DeleteFunc(slices.Clone(records), func(r wire.Record) bool { return r.Type.IsStandardChange() && dual[r.Group] })
}

func (i *iface) receiveRecord(from netip.Addr, version wire.Version, r wire.Record) {
	local := i.link.Owns(from)
	if r.Group.IsMulticast() && !inet.IsRoutableGroup(r.Group) || local && r.Group == siteRouters {
		return
	}
	older := version < wire.V3 && r.Type == wire.IsExclude
	r, crosses := i.screen(i.mapSources(r))
	if !crosses {
		return
	}
	if err := i.admit(version, r); err != nil {
		i.drop(from, engine.DropReason(err))
		return
	}
	r.Sources = i.admitSources(from, r)
	if local {
		i.clock.Start(&i.localListeners, i.membershipInterval(), i.markChanged)
	}

	g := i.findOrAddGroup(r.Group)
	if older {
		g.noteOlderHost(version)
	}
	g.apply(from, r)
	if version == wire.V3 {
		g.track(from, r)
		g.hints.refresh(from, r)
	}
	g.settle()
}

// mapSources rewrites a request for any source, where an SSM mapping says
// which sources are meant.
func (i *iface) mapSources(r wire.Record) wire.Record {
	if r.Type != wire.IsExclude && r.Type != wire.ToExclude && r.Type != wire.DeleteExclude {
		return r
	}
	mapped := i.ssm.MappedSources(r.Group)
	switch {
	case len(mapped) == 0:
		return r
	case r.Type == wire.DeleteExclude:
		return wire.Record{Type: wire.BlockInclude, Group: r.Group, Sources: mapped}
	}
	mapped = slices.DeleteFunc(mapped, func(s netip.Addr) bool { return slices.Contains(r.Sources, s) })
	return wire.Record{Type: wire.IsInclude, Group: r.Group, Sources: mapped}
}

// admit returns the reason to drop a record, or nil.
func (i *iface) admit(version wire.Version, r wire.Record) error {
	excludes := r.Type == wire.IsExclude || r.Type == wire.ToExclude
	switch {
	case r.Type < wire.IsInclude || r.Type > wire.BlockExclude:
		return inet.DropUnsupported
	case !inet.IsRoutableGroup(r.Group):
		return inet.DropBadAddress
	case version > i.config.Version:
		return inet.DropVersion
	case !i.config.Groups.Admits(r.Group):
		return inet.DropFiltered
	case excludes && i.ssm.Ranges.Contains(r.Group): // RFC 9776 §6.4
		return inet.DropSSMExclude
	case i.groupCount >= i.config.MaxGroups && i.findGroup(r.Group) == nil:
		return inet.DropLimit
	}
	return nil
}

// admitSources returns the record's usable sources, sorted.
func (i *iface) admitSources(from netip.Addr, r wire.Record) []netip.Addr {
	sources := r.Sources
	refuse := func(reason inet.Drop, admits func(netip.Addr) bool) {
		n := len(sources)
		sources = slices.DeleteFunc(sources, func(s netip.Addr) bool { return !admits(s) })
		if len(sources) < n {
			i.drop(from, reason)
		}
	}
	refuse(inet.DropBadAddress, inet.IsRoutableSource)
	refuse(inet.DropFiltered, i.config.Sources.Admits)
	return addrset.Of(sources)
}
