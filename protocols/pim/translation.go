package pim

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/changes"
)

// The inner channels of translations. This router is their source, whatever the unicast route to
// their source address says, and other groups of that address may still follow the route. So
// they have roots of their own. A route says in [RouteState.NeedsOuter] that it is wanted.

// obtainSource is [rootTable.obtain] for the source of an (S,G) route.
func (t *rootTable) obtainSource(c inet.Channel) *root {
	if t.tib.config.Translations.Of(c) == nil {
		return t.obtain(c.Source)
	}
	r := t.translated[c.Source]
	if r == nil {
		r = &root{tib: t.tib, addr: c.Source, translated: true}
		t.translated[c.Source] = r
		r.setPath(engine.Path{Local: true})
	}
	return r
}

// followTranslation moves an (S,G) route to another root, if a rule has come or gone.
func (r *route) followTranslation() {
	t := r.tib()
	c := r.channel()
	if r.root.translated == (t.config.Translations.Of(c) != nil) {
		return
	}
	r.root.noteChange()
	r.root.remove(r)
	r.amongJoined = false
	t.roots.obtainSource(c).add(r)
}

// followTranslations sweeps the groups of the rules that have come, gone or changed.
func (e *Engine) followTranslations(old forwarding.Translations) {
	for _, rule := range changes.Between(old.All(), e.config.Translations.All()) {
		e.tib.sweeps.groups(rule.Inner.Groups)
	}
}

func (s *RouteState) describeTranslation(r *route) {
	if rule := r.tib().config.Translations.Of(r.channel()); rule != nil {
		s.Translation = rule.Name
		s.NeedsOuter = r.joinDesired()
	}
}
