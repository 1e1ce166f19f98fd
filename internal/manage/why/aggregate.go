package why

import (
	"time"

	"github.com/coppice-net/coppice/gen"
)

const activeBackupPath = "/interfaces/interface/aggregation/active-backup/state"

// explainActiveBackup is for a stream that does not come by an interface. An active-backup
// aggregate judges its members by their carrier alone, so the fault may be in the active one's switch.
func (q *inquiry) explainActiveBackup(in string) {
	var all gen.Root
	q.root.Read(&all)
	b := all.GetInterface(in).GetAggregation().GetActiveBackup()
	if b.GetActiveMember() == "" {
		return
	}
	since := time.Unix(0, int64(b.GetLastChange())).Format(time.TimeOnly)
	q.say("%s is active-backup, and has used only %s since %s. If that member's switch is at fault, make another the preferred-member.", in, b.GetActiveMember(), since)
}
