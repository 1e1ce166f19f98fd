package host

import (
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A program gets a group's packets only if it has joined in the kernel, which
// then reports one merged record from the very address that we do. So we take its
// version 3 reports, and speak for the programs that know nothing of us as well.

// A kernelRecord is the kernel's state for a group, as its reports tell it.
type kernelRecord struct {
	engine.Records

	// doubted is when it was first found silent since its last report, or zero.
	doubted engine.Instant
}

// HoldBack handles a report that the kernel meant to send. Its records go out as
// they are if we have nothing to do with them, as for the groups of the link.
func (e *Engine) HoldBack(now engine.Instant, name string, d inet.Datagram) {
	e.clock.Tick(now)
	m, _ := wire.Decode(d)
	report, _ := m.(wire.Report)
	var passed wire.Report
	for _, r := range report.Records {
		if i := e.ifaces[name]; i == nil || !i.link.Up() || !i.takeFromKernel(r) {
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
	if i.groups[r.Group] == nil && r.ApplyTo(engine.Records{}).Empty() {
		return false // it leaves what it joined before we began
	}
	r.Sources = addrset.Of(addrset.Filter(r.Sources, inet.IsRoutableSource))
	g := i.group(r.Group)
	g.kernel = kernelRecord{Records: r.ApplyTo(g.kernel.Records).Standard()}
	g.review()
	return true
}

// beside adds the kernel's record to those of our own programs. These are part of
// it, so it has lost the sources that they both name and exclude.
func (k kernelRecord) beside(programs engine.Records) engine.Records {
	if k.HasExclude && programs.HasExclude {
		k.Exclude = addrset.Union(k.Exclude, programs.Include)
	}
	return programs.Merge(k.Records)
}

// doubtKernel runs once per general query, which the kernel answers too. If it has
// long stopped doing so, we have missed its leave.
func (g *group) doubtKernel() {
	const slack = time.Minute
	switch now := g.clock.Now(); {
	case g.kernel.Empty():
	case g.kernel.doubted == 0:
		g.kernel.doubted = now
	case now.Sub(g.kernel.doubted) > g.queryRounds()+slack:
		g.kernel = kernelRecord{}
		g.review()
	}
}

// releaseKernel follows an older query, after which the kernel speaks for itself.
// Older reports have no sources, and so nothing to undo.
func (i *iface) releaseKernel() {
	i.eachGroup(func(g *group) {
		if !g.kernel.Empty() {
			g.kernel = kernelRecord{}
			g.cancel()
			g.review()
			g.reported = g.state // so that no Leave goes out for it
		}
	})
}
