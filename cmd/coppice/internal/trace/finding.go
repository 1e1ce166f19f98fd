package trace

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/coppice-net/coppice/internal/manage/why"
)

// Kind is the kind of a finding: one of these, or that of a [why.Cause] at one router.
type Kind string

// The kinds.
const (
	Unreachable  Kind = "unreachable"
	NoPath       Kind = "no-path"
	Loop         Kind = "loop"
	NotForwarded Kind = "not-forwarded"
	PacketsStop  Kind = "packets-stop"
	Loss              = Kind(why.Loss)
	Silent            = Kind(why.Silent)
	SharedLink   Kind = "shared-link"
	LHRMissing   Kind = "lhr-missing"
)

// A Finding is a fault at one router, or between two.
type Finding struct {
	Kind       Kind   `json:"kind"`
	Upstream   string `json:"upstream,omitzero"`
	Downstream string `json:"downstream,omitzero"`
	Interface  string `json:"interface,omitzero"` // the downstream router's
	Text       string `json:"text"`
}

func (t *Tree) blameLink(kind Kind, l *link, format string, args ...any) {
	l.faulty = true
	t.Findings = append(t.Findings, Finding{Kind: kind, Upstream: l.from.Name, Downstream: l.to.Name, Interface: l.in, Text: fmt.Sprintf(format, args...)})
}

func (t *Tree) blameRouter(kind Kind, r *Router, name, format string, args ...any) {
	r.faulty = true
	t.Findings = append(t.Findings, Finding{Kind: kind, Downstream: r.Name, Interface: name, Text: fmt.Sprintf(format, args...)})
}

// check names each fault where it begins, and not again below that.
func (t *Tree) check(routers []*Router) {
	for _, r := range routers {
		t.checkRouter(r)
	}
	for _, r := range routers {
		for _, l := range r.uplinks() {
			t.checkLink(l)
		}
	}
	for _, r := range routers {
		t.checkSource(r)
	}
	for _, r := range routers {
		t.checkHealth(r)
		t.checkPaths(r)
	}
}

var (
	// drops are the causes by which a router keeps packets from those below it.
	drops = []why.Kind{why.TTLExpired, why.TooBig, why.Policed, why.SendFailed, why.Refused, why.WrongInterface, why.DaemonFault}
	// inherited are those that every router below sees too.
	inherited = []why.Kind{why.Loss, why.Garbled, why.Repeats, why.WrongRate}
)

func (t *Tree) checkRouter(r *Router) {
	switch {
	case r.Unreachable != "":
		t.blameRouter(Unreachable, r, "", "%s is unreachable: %s", r.Name, r.Unreachable)
	case slices.Contains([]string{"NO_ROUTE", "NO_INTERFACE", "NO_NEIGHBOR", "NO_RP", "NO_UPSTREAM"}, r.State):
		t.blameRouter(NoPath, r, r.Incoming, "%s cannot join: %s", r.Name, r.State)
		r.damages = true
	}
	for _, c := range r.Causes {
		if slices.Contains(drops, c.Kind) || c.Kind == why.Looped || c.Kind == why.Unprotected {
			t.blameCause(r, c)
		}
		if !slices.Contains(drops, c.Kind) {
			continue
		}
		// A drop on one outgoing interface spares the others.
		onBranch := c.Interface != "" && c.Interface != r.Incoming
		r.damages = r.damages || !onBranch
		for _, l := range r.down {
			l.damages = l.damages || onBranch && l.out == c.Interface
		}
	}
}

func (t *Tree) blameCause(r *Router, c why.Cause) {
	text := []rune(strings.TrimSuffix(c.Text, "."))
	text[0] = unicode.ToLower(text[0])
	t.blameRouter(Kind(c.Kind), r, c.Interface, "at %s, %s", r.Name, string(text))
}

func (r *Router) has(kind why.Kind) bool {
	return slices.ContainsFunc(r.Causes, func(c why.Cause) bool { return c.Kind == kind })
}

// isStarved reports whether a fault has been found that would keep packets from a router.
func (r *Router) isStarved() bool {
	return slices.ContainsFunc(r.above(), func(l *link) bool { return l.damages || l.from.damages })
}

func (t *Tree) checkLink(l *link) {
	from, to := l.from, l.to
	if from.Unasked || to.State != "JOINED" && to.State != "PROXIED" {
		return
	}
	sent, received := from.sent(l.out), to.received(l.in)
	switch {
	case !slices.Contains(from.Outgoing, l.out) && !l.damages:
		t.blameLink(NotForwarded, l, "%s has joined %s, which does not forward on %s", to.Name, from.Name, l.out)
	case sent == nil || received == nil || to.has(why.WrongInterface) || to.has(why.DaemonFault):
		return
	case sent.inner() > 0 && received.outer() == 0:
		t.blameLink(PacketsStop, l, "the packets stop between %s and %s, where the tree exists: on the link from %v", from.Name, to.Name, l)
	case lossBetween(sent, received) > 0:
		t.blameLink(Loss, l, "loss begins on the link from %v: about %.0f%% of what is sent there does not arrive", l, max(1, 100*lossBetween(sent, received)))
	default:
		return
	}
	l.damages = true
}

// checkSource blames the highest router that has answered, if nothing comes to it.
func (t *Tree) checkSource(r *Router) {
	received := r.received(r.Incoming)
	wanted := len(r.Outgoing) > 0 || r.State == "JOINED"
	highest := r.up == nil || r.up.from.Unasked
	if !wanted || !highest || r.damages || r.faulty && r.up == nil && r.Upstream != "" {
		return
	}
	silent := received != nil && received.outer() == 0 || received == nil && r.has(why.Silent)
	switch {
	case !silent:
		return
	case r.up != nil:
		t.blameLink(Silent, r.up, "nothing comes to %s from %s, which did not answer or was not asked", r.Name, r.Upstream)
	case r.Incoming == "":
		t.blameRouter(Silent, r, "", "nothing comes to %s", r.Name)
	default:
		t.blameRouter(Silent, r, r.Incoming, "nothing comes to %s on %s", r.Name, r.Incoming)
	}
	r.damages = true
}

// checkHealth places what a monitor has found, if the counts have not.
func (t *Tree) checkHealth(r *Router) {
	for _, c := range r.Causes {
		seenAbove := slices.ContainsFunc(r.above(), func(l *link) bool { return l.from.has(c.Kind) })
		if !slices.Contains(inherited, c.Kind) || seenAbove || c.Kind != why.Repeats && r.isStarved() {
			continue
		}
		onePath := r.up != nil && r.secondUp == nil && !r.Spare.Group.IsValid()
		if c.Kind == why.Loss && onePath && r.up.from.sawNoDamage() && r.sawDamageWithin() {
			t.blameLink(Loss, r.up, "loss begins on the link from %v: the stream is whole at %s, and not at %s", r.up, r.Upstream, r.Name)
		} else {
			t.blameCause(r, c)
		}
	}
}
