package trace

import (
	"fmt"
	"net/netip"
	"slices"
)

func (r *Router) lists(lhr netip.Addr) bool {
	return slices.Contains(r.LHRs, lhr) || slices.Contains(r.SharedLHRs, lhr)
}

// followLHR finds where an LHR drops out of the routers' lists, on the way to the source.
func (t *Tree) followLHR(lhr netip.Addr) {
	if !slices.ContainsFunc(t.Routers, func(r *Router) bool { return r.lists(lhr) }) {
		if at := slices.IndexFunc(t.Routers, func(r *Router) bool { return r.Identity == lhr }); at >= 0 {
			t.blameRouter(LHRMissing, t.Routers[at], "", "%v is %s, which serves no listener to this channel or has LHR discovery off", lhr, t.Routers[at].Name)
		} else {
			t.Findings = append(t.Findings, Finding{Kind: LHRMissing, Text: fmt.Sprintf("no router that answered lists %v; ask those nearer to it", lhr)})
		}
	}
	for _, r := range t.Routers {
		// The list of (*,G) ends at the RP, which is on the source's own tree.
		p := r.parent()
		switch {
		case !slices.Contains(r.LHRs, lhr) || p != nil && p.lists(lhr):
		case p == nil && slices.Contains([]string{"CONNECTED", "LOCAL", "AT_RP"}, r.State):
		case p == nil:
			t.blameRouter(LHRMissing, r, "", "%v gets no further than %s", lhr, r.Name)
		case p.Unasked:
			t.blameLink(LHRMissing, r.up, "%v is known as far as %s, whose upstream neighbour %s did not answer or was not asked", lhr, r.Name, p.Name)
		default:
			t.blameLink(LHRMissing, r.up, "%v disappears between %s, which lists it, and %s", lhr, r.Name, p.Name)
		}
	}
}
