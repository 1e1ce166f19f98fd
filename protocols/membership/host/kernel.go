package host

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The kernel as a listener. A program gets a group's packets only if it has joined in
// the kernel, which then reports one merged record from the same address as the engine.
// So the engine takes the kernel's version 3 reports and merges them into its own. It
// thereby speaks for ordinary programs too.

// A kernelRecord is the kernel's state for a group, as its reports tell it.
type kernelRecord struct {
	engine.Records

	// unconfirmedSince is the time of the first general response after its last report, or zero.
	unconfirmedSince engine.Instant
}

// HoldBack handles a report that the kernel meant to send. Records that do not
// concern the engine, such as those of link-local groups, go out unchanged.
func (e *Engine) HoldBack(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	m, _ := wire.Decode(d)
	report, _ := m.(wire.Report)
	var passed wire.Report
	i := e.ifaces[name]
	for _, r := range report.Records {
		taken := i != nil && i.link.Up() && i.takeFromKernel(r)
		if !taken {
			passed.Records = append(passed.Records, r)
		}
	}
	if len(passed.Records) > 0 {
		e.out.Packets = append(e.out.Packets, engine.Packet{Interface: name, Datagram: wire.Encode(d.Src, passed)})
	}
}

func (i *iface) takeFromKernel(r wire.Record) bool {
	if !inet.IsRoutableGroup(r.Group) {
		return false
	}
	if i.findGroup(r.Group) == nil && r.ApplyTo(engine.Records{}).Empty() {
		return false // the kernel leaves a group that it joined before the engine started
	}
	r.Sources = addrset.Of(addrset.Filter(r.Sources, inet.IsRoutableSource))
	g := i.findOrAddGroup(r.Group)
	g.setKernelRecord(r.ApplyTo(g.kernel.Records).Standard())
	g.review()
	return true
}

func (g *group) setKernelRecord(records engine.Records) {
	if !g.kernel.Empty() {
		g.iface.kernelGroups--
	}
	g.kernel = kernelRecord{Records: records}
	if !g.kernel.Empty() {
		g.iface.kernelGroups++
	}
}

// mergeWith adds the kernel's record to those of the engine's own sockets. The kernel has
// merged theirs in already, and so dropped from its exclude list the sources that they name.
func (k kernelRecord) mergeWith(programs engine.Records) engine.Records {
	if k.HasExclude && programs.HasExclude {
		k.Exclude = addrset.Union(k.Exclude, programs.Include)
	}
	return programs.Merge(k.Records)
}

// ageKernelRecord runs once per general query, which the kernel answers too. If it has
// long stopped doing so, its leave was lost.
func (g *group) ageKernelRecord() {
	const slack = time.Minute
	now := g.iface.clock.Now()
	switch {
	case g.kernel.Empty():
	case g.kernel.unconfirmedSince == 0:
		g.kernel.unconfirmedSince = now
	case now.Sub(g.kernel.unconfirmedSince) > g.iface.queryRounds()+slack:
		g.setKernelRecord(engine.Records{})
		g.review()
	}
}

// releaseKernelRecord follows an older query, after which the kernel speaks for itself.
// Older reports have no sources, so they cannot contradict the engine's.
func (g *group) releaseKernelRecord() {
	if g.kernel.Empty() {
		return
	}
	g.setKernelRecord(engine.Records{})
	g.cancelReports()
	g.mergeState()
	g.reported = g.state // so that no Leave goes out for it
}
