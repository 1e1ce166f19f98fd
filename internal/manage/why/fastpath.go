package why

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// explainFastPath says nothing while that is off. Neither path is a fault.
func (q *inquiry) explainFastPath() {
	switch p := q.route.FastPath; {
	case p == nil:
	case p.Path == gen.CoppiceFastPath_Path_TC:
		q.say("It stays on tc, off the fast path, since %s.", show.ReasonForTC(p.Reason, p.GetInterface()))
	case q.moved.byTC > 0:
		q.say("It is on the fast path, but %d packets went by tc. XDP leaves it those that are too big, have an unfinished checksum, or come from another tc program.", q.moved.byTC)
	default:
		q.say("It is on the fast path, in XDP, where captures do not see it.")
	}
}
