// Package why explains what one router does with a channel, from two readings of its state taken a
// little apart. It names a cause only if a counter has moved between them, or the state leaves no doubt.
package why

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An Explanation says in words what becomes of a stream at one router.
type Explanation struct {
	show.Channel

	Forwarded bool     `json:"forwarded"` // copies went out between the two readings
	Summary   string   `json:"summary"`
	Reasons   []string `json:"reasons"`
	// Causes are the reasons that are faults. A stream that is forwarded whole has none.
	Causes []Cause `json:"causes"`
}

// A Cause is something that keeps a stream from a viewer, or may soon.
type Cause struct {
	Kind      Kind   `json:"kind"`
	Interface string `json:"interface,omitzero"`
	Text      string `json:"text"`
}

// Kind is the kind of a cause.
type Kind string

// The kinds.
const (
	// Why no copy is to be made.
	NotRequested   Kind = "not-requested"
	Excluded       Kind = "excluded"
	Filtered       Kind = "filtered"
	AtLimit        Kind = "at-limit"
	NeedsSource    Kind = "needs-source"
	NotRouted      Kind = "not-routed"
	OtherForwarder Kind = "other-forwarder"
	Refused        Kind = "refused"
	Boundary       Kind = "boundary"

	// Why no packet comes.
	NoRoute        Kind = "no-route"
	NoInterface    Kind = "no-interface"
	NoNeighbor     Kind = "no-neighbor"
	NoRP           Kind = "no-rp"
	NoUpstream     Kind = "no-upstream"
	WrongInterface Kind = "wrong-interface"
	Silent         Kind = "silent"

	// What this router drops.
	TTLExpired     Kind = "ttl-expired"
	TooBig         Kind = "too-big"
	Policed        Kind = "policed"
	SendFailed     Kind = "send-failed"
	Looped         Kind = "looped"
	DaemonFault    Kind = "daemon-fault"
	Untranslatable Kind = "untranslatable"

	// What is wrong with what comes.
	Loss        Kind = "loss"
	Garbled     Kind = "garbled"
	Repeats     Kind = "repeats"
	WrongRate   Kind = "wrong-rate"
	Unprotected Kind = "unprotected"
)

// Paths returns what [Explain] needs.
func Paths(c inet.Channel) []string {
	group := fmt.Sprintf("[group=%v]", c.Group)
	paths := append(show.InterfacePaths(),
		show.ReservationsPath+"/reservation"+group, show.StreamsPath+"/stream"+group, show.DataplaneFaultsPath, show.RPFRoutesPath, show.BoundariesPath, show.AutoRPPath, show.TranslationsPath, activeBackupPath,
		membershipOf(c)+"/interfaces/interface/membership-groups/group"+group)
	paths = append(paths, msdpPaths(c)...)
	return append(paths, RoutePaths(c, "state", "branches", "health")...)
}

// RoutePaths returns some parts of the routes that may carry a channel.
func RoutePaths(c inet.Channel, parts ...string) (paths []string) {
	sources := []string{c.Source.String(), inet.AnySource(c.Group).Source.String()}
	if c.IsAnySource() {
		sources = []string{"*"}
	}
	for _, source := range sources {
		for _, part := range parts {
			paths = append(paths, fmt.Sprintf("PIM/global/routes/route[group=%v][source=%s]/%s", c.Group, source, part))
		}
	}
	return paths
}

func membershipOf(c inet.Channel) string { return [...]string{"IGMP", "MLD"}[inet.FamilyOf(c.Group)] }

type inquiry struct {
	Explanation

	channel       inet.Channel
	before, root  *tree.Node
	links         []show.Interface // of the channel's family
	route, shared *route           // either may be nil
	moved         movement
}

// Explain takes the two readings.
func Explain(c inet.Channel, before, after *tree.Node) Explanation {
	q := inquiry{Explanation: Explanation{Channel: show.Channel(c), Reasons: []string{}, Causes: []Cause{}}, channel: c, before: before, root: after}
	q.links = slices.DeleteFunc(show.Interfaces(after), func(i show.Interface) bool {
		return c.Group.Is6() != (i.Protocol == "PIMv6" || strings.HasPrefix(i.Protocol, "MLD"))
	})
	q.moved = movementOf(c, show.Global(before), show.Global(after))
	if q.isAutoRPsOwn() {
		q.Summary = "has no route: it carries Auto-RP, whose messages the daemon floods"
		return q.Explanation
	}
	q.findRoute()
	q.explainTaken()
	if q.route == nil {
		q.explainNoRoute()
		q.explainMSDP()
		return q.Explanation
	}
	q.explainUpstream()
	q.explainMSDP()
	q.explainArrivals()
	q.explainDownstream()
	q.explainDrops()
	q.explainProtection()
	q.explainFastPath()
	q.summarize()
	return q.Explanation
}

func (q *inquiry) findRoute() {
	c, global := q.channel, show.Global(q.root)
	q.shared = global.GetRoute(c.Group.String(), inet.AnySource(c.Group).Source.String())
	q.route = global.GetRoute(c.Group.String(), c.Source.String())
	if q.route != nil || q.shared == nil {
		return
	}
	q.route = q.shared
	if isBidir(q.route) {
		q.say("The group is bidirectional, so one route forwards and counts all its sources.")
	} else {
		q.say("No packet of this source has come, so it has only the route of its group.")
	}
}

func (q *inquiry) summarize() {
	outgoing := q.outgoing()
	served := slices.DeleteFunc(slices.Clone(outgoing), func(name string) bool { return q.moved.branches[name].sent == 0 })
	q.Forwarded = len(served) > 0
	switch {
	case len(outgoing) == 0:
		q.Summary = "is not forwarded: no interface here is to get it"
	case q.Forwarded && len(q.Causes) == 0:
		q.Summary = "is forwarded to " + strings.Join(served, ", ")
	case q.Forwarded:
		q.Summary = "is forwarded to " + strings.Join(served, ", ") + ", but has a fault"
	case q.moved.packets == 0:
		q.Summary = fmt.Sprintf("would be forwarded to %s, but none of its packets arrives", strings.Join(outgoing, ", "))
	default:
		q.Summary = fmt.Sprintf("arrives, but no copy leaves by %s", strings.Join(outgoing, ", "))
	}
}

func (q *inquiry) say(format string, args ...any) {
	q.Reasons = append(q.Reasons, fmt.Sprintf(format, args...))
}

// blame gives a reason that is a cause too.
func (q *inquiry) blame(kind Kind, link, format string, args ...any) {
	q.say(format, args...)
	q.Causes = append(q.Causes, Cause{Kind: kind, Interface: link, Text: q.Reasons[len(q.Reasons)-1]})
}

// blameIf gives a reason that is a cause only in some case.
func (q *inquiry) blameIf(fault bool, kind Kind, link, format string, args ...any) {
	if fault {
		q.blame(kind, link, format, args...)
	} else {
		q.say(format, args...)
	}
}

// Fault is nil for a stream that is forwarded, with nothing amiss.
func (e Explanation) Fault() error {
	switch {
	case len(e.Causes) > 0:
		return errors.New(show.Plain(e.Causes[0].Text))
	case !e.Forwarded:
		return errors.New("the stream " + show.Plain(e.Summary))
	}
	return nil
}

// Print writes it for people, with a mark at each cause.
func (e Explanation) Print(w io.Writer) error {
	text := fmt.Appendf(nil, "%v %s.\n", inet.Channel(e.Channel), show.Plain(e.Summary))
	for _, reason := range e.Reasons {
		isCause := slices.ContainsFunc(e.Causes, func(c Cause) bool { return c.Text == reason })
		text = fmt.Appendln(text, show.Either(isCause, "  (!)", " "), show.Plain(reason))
	}
	_, err := w.Write(text)
	return err
}
