package why

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

func findTranslation(root *tree.Node, name string) (t show.Translation, found bool) {
	all := show.Translations(root)
	at := slices.IndexFunc(all, func(t show.Translation) bool { return t.Name == name })
	if at < 0 {
		return t, false
	}
	return all[at], true
}

// scopesOf returns a rule with just its addresses, which the daemon has checked.
func scopesOf(t show.Translation, f inet.Family) *forwarding.Translation {
	scope := func(sources, groups string) forwarding.Scope {
		all := f.AllAddresses().String()
		return forwarding.Scope{Groups: tree.PrefixOf(groups).Masked(), Sources: tree.PrefixOf(cmp.Or(sources, all)).Masked()}
	}
	return &forwarding.Translation{Outer: scope(t.OuterSources, t.OuterGroups), Inner: scope(t.InnerSources, t.InnerGroups)}
}

// explainTranslation reports whether a translation is all that brings the channel.
func (q *inquiry) explainTranslation() bool {
	t, found := findTranslation(q.root, q.route.GetTranslation())
	if !found {
		return false
	}
	rule := scopesOf(t, inet.FamilyOf(q.channel.Group))
	if !rule.Inner.Contains(q.channel) { // the route is that of its group
		return false
	}
	outer := rule.Outward(q.channel)
	way := fmt.Sprintf("Ask why of that channel%s.", show.Either(t.FromInstance == "", "", ", with --vrf "+t.FromInstance))
	if t.Interface != "" {
		way = fmt.Sprintf("That is to come in on %s.", t.Interface)
	}
	q.say("The translation %q makes it out of %v. %s", t.Name, outer, way)
	before, _ := findTranslation(q.before, t.Name)
	if t.Failed > before.Failed {
		q.blame(Untranslatable, t.Interface, "That rule could not translate %d packets, most likely since they are not UDP.", t.Failed-before.Failed)
	}
	return !q.channel.IsAnySource() || rule.Inner.Sources.Bits() == 0
}

// explainTaken tells of the rules that take a channel as it comes in, so that no route sees it there.
func (q *inquiry) explainTaken() {
	for _, t := range show.Translations(q.root) {
		rule := scopesOf(t, inet.FamilyOf(q.channel.Group))
		switch {
		case t.Interface == "" || !rule.Outer.Contains(q.channel):
		case rule.Inner == rule.Outer:
			q.say("The translation %q rewrites its packets as they come in on %s.", t.Name, t.Interface)
		default:
			q.say("On %s, the translation %q takes its packets for %s, and they are routed no further.", t.Interface, t.Name, t.InnerGroups)
		}
	}
}
