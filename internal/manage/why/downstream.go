package why

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// outgoing has those of all sources, if the question is about any.
func (q *inquiry) outgoing() []string {
	names := slices.AppendSeq(slices.Clone(q.route.OutgoingInterfaces), maps.Keys(q.moved.branches))
	slices.Sort(names)
	return slices.Compact(names)
}

func (q *inquiry) explainDownstream() {
	causes := len(q.Causes)
	unserved := len(q.outgoing()) == 0
	for _, name := range slices.Sorted(maps.Keys(q.route.Branch)) {
		q.explainBranch(name, unserved)
	}
	q.explainOutboundBoundaries(unserved)
	q.explainExclusions(unserved && len(q.Causes) == causes)
	if unserved && len(q.Causes) == causes {
		q.explainUnasked()
	}
}

// explainBranch takes it for a cause that another router serves a link only if this one serves none.
func (q *inquiry) explainBranch(name string, unserved bool) {
	r := q.route
	b := r.Branch[name]
	var who string
	switch {
	case b.GetListeners() && b.GetJoined():
		who = "Listeners and a PIM neighbour want"
	case b.GetListeners():
		who = "Listeners want"
	case b.GetJoined():
		who = "A PIM neighbour has joined"
	}
	refusals := slices.DeleteFunc(show.Reservations(q.root), func(v show.Reservation) bool {
		return v.Interface != name || !v.Refused || v.Source != q.Source && !v.Source.IsUnspecified()
	})
	asked := fmt.Sprintf("%s it on %s", cmp.Or(who, "Nobody wants"), name)
	other := func(format string, args ...any) { q.blameIf(unserved, OtherForwarder, name, format, args...) }
	switch {
	case isBidir(r) && name == r.GetIncomingInterface():
		q.say("What is sent on this router's side goes towards the RP, on %s.", name)
	case who == "" && slices.Contains(r.OutgoingInterfaces, name):
		q.say("It is flooded on %s, where no neighbour has pruned it.", name)
	case b.BackupState == gen.Branch_BackupState_TAKEN_OVER:
		q.say("%s. The standby has taken over there, since the other router's copies were missing.", asked)
	case b.BackupState == gen.Branch_BackupState_HANDING_OVER:
		q.say("%s. This router forwards there only until its successor does.", asked)
	case b.BackupState == gen.Branch_BackupState_STANDING_BY:
		other("%s. Another router is to forward there, and this one stands by with the stream joined.", asked)
	case slices.Contains(r.OutgoingInterfaces, name):
		q.say("%s.", asked)
	case name == r.GetIncomingInterface():
		if who != "" {
			other("%s, where it comes in, so it needs no copy there.", asked)
		}
	case who == "" && b.GetPruned():
		q.say("The neighbours on %s have pruned this source.", name)
	case who == "":
	case b.AssertState == gen.Branch_AssertState_LOSER:
		other("%s, but %s has won the Assert, and forwards there.", asked, b.GetAssertWinner())
	case len(refusals) > 0:
		q.blame(Refused, name, "%s, but the request for QoS is refused: %s.", asked, strings.Join(refusals[0].Errors, ", "))
	case isBidir(r):
		other("%s, but this router is not the designated forwarder there.", asked)
	default:
		other("%s, but %s.", asked, q.forwarderOn(name, r.UpstreamState == gen.Route_UpstreamState_PROXIED))
	}
}

func (q *inquiry) forwarderOn(name string, proxied bool) string {
	for _, l := range q.links {
		isPIM := strings.HasPrefix(l.Protocol, "PIM")
		switch {
		case l.Interface != name || isPIM == proxied || l.Elected == l.Address:
		case proxied:
			return fmt.Sprintf("a proxy forwards only where it is the querier, and that is %v", l.Elected)
		case l.Elected.IsValid():
			return fmt.Sprintf("it is for the DR, %v, to forward there", l.Elected)
		default:
			return "the link has no DR yet"
		}
	}
	return "another router serves that link"
}

var copyDrops = map[gen.E_CoppiceHealth_Drop]struct {
	kind  Kind
	words string
}{
	gen.CoppiceHealth_Drop_TOO_BIG:     {TooBig, "they are too big for its MTU, and may not be fragmented"},
	gen.CoppiceHealth_Drop_POLICED:     {Policed, "they exceed the maximum bandwidth that was asked for there"},
	gen.CoppiceHealth_Drop_SEND_FAILED: {SendFailed, "the interface or its queue refused them"},
}

func (q *inquiry) explainDrops() {
	m := &q.moved
	if m.ttlExpired > 0 {
		q.blame(TTLExpired, "", "%d packets were dropped, since their TTL ran out at this router. The source must send with a larger one.", m.ttlExpired)
	}
	if m.looped > 0 {
		q.blame(Looped, "", "%d packets were dropped, since they had come round a loop.", m.looped)
	}
	var placed uint64
	for _, name := range q.outgoing() {
		b := m.branches[name]
		if b.cause == gen.CoppiceHealth_Drop_BOUNDARY {
			q.explainStoppedCopies(name, b.dropped)
		}
		if drop, dropped := copyDrops[b.cause]; dropped {
			q.blame(drop.kind, name, "%d copies went out on %s, and %d did not: %s.", b.sent, name, b.dropped, drop.words)
			placed += b.dropped
		}
	}
	switch {
	case placed > 0:
	case m.tooBig > 0:
		q.blame(TooBig, "", "%d packets were too big for an outgoing interface, and were not fragmented.", m.tooBig)
	case m.sendFailed > 0:
		q.blame(SendFailed, "", "%d packets could not be copied.", m.sendFailed)
	}
}
