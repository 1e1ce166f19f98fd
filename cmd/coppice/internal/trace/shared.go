package trace

import "slices"

// needs returns the links without which a router has no way to the source, nearest first. A link
// to a router that was not asked counts, since that is known to be one interface of it.
func (r *Router) needs() []*link {
	return slices.DeleteFunc(r.above(), func(cut *link) bool { return r.isFedWithout(cut, map[*Router]bool{}) })
}

func (r *Router) isFedWithout(cut *link, visited map[*Router]bool) bool {
	if visited[r] {
		return false
	}
	visited[r] = true
	// Where a second path leads is unknown, it may be sound.
	if r.up == nil || r.Second != "" && r.secondUp == nil {
		return true
	}
	return slices.ContainsFunc(r.uplinks(), func(l *link) bool { return !l.sameWire(cut) && l.from.isFedWithout(cut, visited) })
}

// sameWire holds for two links that leave one router by one interface, as on a LAN.
func (l *link) sameWire(other *link) bool {
	return l.from.Name == other.from.Name && l.out == other.out
}

// checkPaths names the links that both live paths of a router cross.
func (t *Tree) checkPaths(r *Router) {
	if r.up != nil && r.secondUp != nil {
		t.blameShared(r, "paths", r.needs())
	}
}

func (t *Tree) blameShared(r *Router, what string, links []*link) {
	for n, l := range links {
		if !slices.ContainsFunc(links[:n], l.sameWire) {
			t.blameLink(SharedLink, l, "both %s to %s cross the link from %v", what, r.Name, l)
		}
	}
}

// AddSpare adds the tree of a redundant stream's spare leg, and names the links that both legs cross.
func (t *Tree) AddSpare(spare *Tree) {
	t.Spare = &spare.Leg
	for _, f := range spare.Findings {
		known := func(g Finding) bool { return g.Kind == Unreachable && g.Downstream == f.Downstream }
		if f.Kind != Unreachable || !slices.ContainsFunc(t.Findings, known) {
			f.Text = "on the spare leg, " + f.Text
			t.Findings = append(t.Findings, f)
		}
	}
	for _, r := range t.Routers {
		twin := slices.IndexFunc(spare.Routers, func(other *Router) bool { return other.Name == r.Name })
		if r.Spare != spare.channel() || twin < 0 {
			continue
		}
		theirs := spare.Routers[twin].needs()
		t.blameShared(r, "legs", slices.DeleteFunc(r.needs(), func(l *link) bool { return !slices.ContainsFunc(theirs, l.sameWire) }))
	}
}
