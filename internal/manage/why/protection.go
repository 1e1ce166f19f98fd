package why

import (
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

func (q *inquiry) explainProtection() {
	r := q.route
	switch r.Protection {
	case gen.Route_Protection_ONE_PATH_SILENT:
		silent := r.GetSwitch().GetSilentInterface()
		q.blame(Unprotected, silent, "It has lost its protection: the path on %s is joined, and brings nothing.", silent)
	case gen.Route_Protection_NO_SECOND_PATH:
		q.blame(Unprotected, "", "Live-live does not protect it: there is no second path.")
	case gen.Route_Protection_NO_ROOM:
		q.blame(Unprotected, "", "Live-live does not protect it: the merge-capacity is taken.")
	case gen.Route_Protection_DIFFERENT_PACKETS:
		q.blame(Unprotected, "", "Live-live does not protect it: its two paths lead to different senders.")
	default:
	}

	before, _ := Redundant(q.channel, q.before)
	after, redundant := Redundant(q.channel, q.root)
	if !redundant {
		return
	}
	first, spare := growth(before.First.Packets, after.First.Packets), growth(before.Spare.Packets, after.Spare.Packets)
	q.say("It is a redundant stream. Its first leg brought %d packets, and its spare (%v,%v) %d.", first, after.Spare.Source, after.Spare.Group, spare)
	switch {
	case first > 0 && spare == 0:
		q.blame(Unprotected, "", "It has lost its protection: the spare leg is silent.")
	case first == 0 && spare > 0:
		q.blame(Unprotected, r.GetIncomingInterface(), "It has lost its protection: the first leg is silent.")
	}
	known := slices.ContainsFunc(q.Causes, func(c Cause) bool { return c.Kind == Loss })
	if before.Lost != nil && after.Lost != nil && *after.Lost > *before.Lost && !known {
		q.blame(Loss, "", "%d packets came by neither leg.", *after.Lost-*before.Lost)
	}
}

// Redundant returns the stream whose first leg a channel is, if a reading has one.
func Redundant(c inet.Channel, root *tree.Node) (s show.Stream, found bool) {
	for _, s := range show.Streams(root) {
		if s.First.Source == c.Source && s.First.Group == c.Group {
			return s, true
		}
	}
	return s, false
}
