package rpt

// UpstreamState is the machine of Figure 7 (§4.5.7), for one neighbour that (*,G) joins.
//
// Coppice sends no (S,G,rpt) message by itself. It repeats the (*,G) Join, which carries
// all the Prunes that are desired and undoes the others. So the Join Timer of (*,G) does
// the work of the Override Timer, and no source needs a timer of its own.
type UpstreamState uint8

// The states.
const (
	RPTNotJoined UpstreamState = iota
	Pruned
	NotPruned
)

// Update follows RPTJoinDesired(G) and PruneDesired(S,G,rpt). It reports whether the
// (*,G) Join must be repeated.
func (s *UpstreamState) Update(rptJoinDesired, pruneDesired bool) (repeatJoin bool) {
	previous := *s
	switch {
	case !rptJoinDesired:
		*s = RPTNotJoined
		return false
	case pruneDesired:
		*s = Pruned
		return previous != Pruned
	default:
		*s = NotPruned
		return previous == Pruned
	}
}
