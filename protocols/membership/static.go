package membership

import (
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/sweep"
)

// Static channels are forwarded with no listener. They are the operator's own, so
// filters and limits do not apply to them.

// staticChanged follows a change of the list, or the link's coming up.
func (i *iface) staticChanged() {
	if len(i.config.Static) > 0 || len(i.static) > 0 {
		i.sweeps.Add(sweepKey{iface: i, kind: sweepStatic}, i.beginStaticSweep)
	}
}

// beginStaticSweep adds before it removes, so that a stream which stays is never interrupted.
func (i *iface) beginStaticSweep() sweep.Step {
	toAdd, toCheck := i.config.Static, i.static
	i.static = i.config.Static
	kept := map[inet.Channel]bool{}
	return func() bool {
		switch {
		case !i.link.Up(): // the sweep of linkDown removes them all
			return false
		case len(toAdd) > 0:
			kept[toAdd[0]] = true
			i.setStatic(toAdd[0], true)
			toAdd = toAdd[1:]
		case len(toCheck) > 0:
			if !kept[toCheck[0]] {
				i.setStatic(toCheck[0], false)
			}
			toCheck = toCheck[1:]
		default:
			return false
		}
		return true
	}
}

func (i *iface) setStatic(c inet.Channel, static bool) {
	g := i.findOrAddGroup(c.Group)
	if c.IsAnySource() {
		g.static = static
		g.reviewSources()
	} else {
		s := g.findOrAddSource(c.Source)
		s.static = static
		s.review()
	}
	g.markChanged()
	g.settle()
}
