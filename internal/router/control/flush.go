package control

import (
	"net/netip"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// Output is what the events since the last [Plane.Flush] call for.
type Output struct {
	Packets                   []engine.Packet
	Complaints, PIMComplaints []engine.Complaint // of IGMP or MLD and the proxy, and of PIM

	// For the dataplane, from PIM and the proxy alike.
	Entries      []engine.Change[inet.Channel, forwarding.Entry]
	Streams      []engine.Change[inet.Channel, forwarding.RedundantStream]
	Boundaries   []engine.Change[string, forwarding.Boundary]
	Discovery    *forwarding.Discovery // nil if it is the same
	Decapsulated []wire.Register

	// MSDP is for its driver, for telemetry and for a restart.
	MSDP msdp.Output

	// BFD is for the engine of that name, which has a loop of its own.
	BFD []engine.Change[string, bfd.Link]

	// Loans are for the instances that have the outer channels of translations.
	Loans []LoanChange

	// For telemetry. A channel changes in Routes or in ProxyRoutes, never in both.
	Groups       []engine.Change[engine.GroupKey, membership.GroupState]
	Listening    []engine.Change[string, membership.InterfaceState]
	Requested    []engine.Change[engine.GroupKey, engine.Records]
	Hosting      []engine.Change[string, host.InterfaceState]
	Routes       []engine.Change[inet.Channel, pim.RouteState]
	ProxyRoutes  []engine.Change[inet.Channel, proxy.RouteState]
	Sources      []engine.Change[netip.Addr, pim.SourceState]
	Routing      []engine.Change[string, pim.InterfaceState]
	RPFRoutes    []engine.Change[netip.Prefix, mrib.RouteState]
	AutoRP       AutoRPOutput
	Translations []engine.Change[string, TranslationState]
	Tracking     []engine.Change[string, TrackingState]
	Stops        []engine.Change[string, forwarding.Stops] // at the boundaries
	Global       *pim.GlobalState                          // nil if it is the same

	// For a restart. A channel changes in only one of these too.
	RouteMemos []engine.Change[inet.Channel, pim.RouteMemo]
	ProxyMemos []engine.Change[inet.Channel, proxy.RouteMemo]
	LoanMemos  []engine.Change[Loan, LoanMemo]

	pim.Extras
}

// Flush passes the memberships to PIM and the proxy, and the proxy's requests to the
// host. It returns the output of them all.
func (p *Plane) Flush(now engine.Instant) Output {
	a := p.autoRP.flushTo(now, p.pim)
	m := p.membership.Flush()
	p.membershipWaits = false
	lent, loanMemos := p.flushLoans(now)
	m.Interests = append(m.Interests, lent...)
	for _, c := range m.Groups { // first, so that a request is judged before its stream flows
		p.pim.SetNeeds(now, c.Key, c.State.Records().QoS)
	}
	if p.memo != nil && p.config.Routing {
		p.pim.Restore(now, *p.memo, m.Interests)
	} else {
		p.pim.SetInterests(now, m.Interests)
	}
	peerings := p.msdp.flush(now)
	r := p.pim.Flush()
	p.msdp.follow(now, r.MSDP)
	out := Output{
		Packets:       append(r.Packets, m.Packets...),
		Complaints:    m.Complaints,
		PIMComplaints: r.Complaints,
		Entries:       r.Entries,
		Streams:       p.streams.flush(),
		Discovery:     r.Discovery,
		Decapsulated:  r.Decapsulated,
		MSDP:          peerings,
		Groups:        m.Groups,
		Listening:     m.Interfaces,
		Routes:        r.Routes,
		Sources:       r.Sources,
		Routing:       withoutTranslator(r.Interfaces),
		LoanMemos:     loanMemos,
		Tracking:      p.tracker.flush(),
		RPFRoutes:     p.mrib.Flush(),
		Global:        r.Global,
		RouteMemos:    r.RouteMemos,
		Extras:        r.Extras,
	}
	out.Packets = append(out.Packets, p.mrd.Flush().Packets...)
	p.boundaries.count(m.Stops)
	p.boundaries.count(r.Stops)
	p.describeMembership(out.Listening)
	p.autoRP.addOutput(now, &out, a)
	p.boundaries.count(a.Stops)
	p.followNeighbors(now, &out)
	p.feeds.flush(now, r.Routes, p.host)
	p.borrower.followRoutes(r.Routes)
	p.runProxy(now, &out)
	p.borrower.flush(&out)
	p.addProxyOutput(&out)
	p.boundaries.flush(&out)
	if !p.pim.Busy() && !p.proxy.Busy() {
		p.transfer = nil
	}
	return out
}

// runProxy tells the proxy what membership has put out, and adds the host's output.
func (p *Plane) runProxy(now engine.Instant, out *Output) {
	for _, c := range out.Listening {
		if _, hosted := p.config.Hosts[c.Key]; hosted { // it has become a host, and this is the router side's last word
			continue
		}
		var status proxy.Status
		if s := c.State; s != nil && s.Addr.IsValid() {
			status = proxy.Status{Up: true, Querier: s.Querier == s.Addr}
		}
		p.proxy.SetStatus(now, c.Key, status)
	}
	if p.memo != nil { // the proxy must know all its links before it picks one
		p.flushHost(now, out)
	}
	for _, c := range out.Groups {
		p.proxy.SetListeners(now, c.Key.Interface, c.Key.Group, c.State.Records())
	}
	// What the host learns of its links goes back to the proxy, which may then ask for more.
	for again := true; again; {
		p.flushProxy(now)
		again = p.flushHost(now, out)
	}
	if p.memo != nil {
		p.restoreProxy(now)
		p.memo = nil
	}
}

// flushProxy passes the proxy's requests to the host, and keeps the rest for addProxyOutput.
func (p *Plane) flushProxy(now engine.Instant) {
	out := p.proxy.Flush()
	kept := &p.proxyOutput
	for _, r := range out.Requests {
		if r.Interface == engine.Translator {
			p.borrower.followRequest(r)
		} else {
			p.host.Listen(now, host.Proxy, r.Interface, r.Group, r.Records)
		}
	}
	kept.Entries = append(kept.Entries, out.Entries...)
	kept.Routes = append(kept.Routes, out.Routes...)
	kept.RouteMemos = append(kept.RouteMemos, out.RouteMemos...)
	kept.Complaints = append(kept.Complaints, out.Complaints...)
	if p.proxy.Busy() {
		return
	}
	// An upstream link has now been told that we leave its groups, so it may go. A feed may not have been yet.
	var waiting []string
	for _, name := range p.leavingHosts {
		switch _, hosted := p.config.Hosts[name]; {
		case hosted:
		case p.feeds.asksOn(name):
			waiting = append(waiting, name)
		default:
			p.host.RemoveInterface(now, name)
		}
	}
	p.leavingHosts = waiting
}

func (p *Plane) addProxyOutput(out *Output) {
	proxied := p.proxyOutput
	p.proxyOutput = proxy.Output{}
	if t := p.transfer; t != nil {
		arbitrate(t.proxied, &t.entries, &out.Entries, &proxied.Entries)
		arbitrate(t.proxied, &t.routes, &out.Routes, &proxied.Routes)
		arbitrate(t.proxied, &t.memos, &out.RouteMemos, &proxied.RouteMemos)
	}
	if len(out.Entries) == 0 {
		out.Entries = proxied.Entries
	} else {
		out.Entries = append(out.Entries, proxied.Entries...)
	}
	out.ProxyRoutes = proxied.Routes
	out.ProxyMemos = proxied.RouteMemos
	out.Complaints = append(out.Complaints, proxied.Complaints...)
}

// flushHost adds the host's output, and reports whether any of its interfaces changed.
func (p *Plane) flushHost(now engine.Instant, out *Output) bool {
	h := p.host.Flush()
	p.boundaries.count(h.Stops)
	out.Packets = append(out.Packets, h.Packets...)
	out.Complaints = append(out.Complaints, h.Complaints...)
	out.Requested = append(out.Requested, h.Groups...)
	out.Hosting = append(out.Hosting, h.Interfaces...)
	for _, c := range h.Interfaces {
		if _, listened := p.config.Membership[c.Key]; listened { // it has become a router, and this is the host side's last word
			continue
		}
		var status proxy.Status
		if s := c.State; s != nil {
			status = proxy.Status{Up: s.Addr.IsValid(), Querier: !s.Silent}
		}
		p.proxy.SetStatus(now, c.Key, status)
	}
	return len(h.Interfaces) > 0
}
