package show

import (
	"cmp"
	"slices"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// DataplaneFaultsPath is what [DataplaneFaults] needs.
const DataplaneFaultsPath = "/dataplane/faults"

// A DataplaneFault is a step of the daemon's own work that has failed.
type DataplaneFault struct {
	Step    string    `json:"step"`
	Subject string    `json:"subject"`
	Since   time.Time `json:"since"`
	Cause   string    `json:"cause"`
}

// DataplaneFaults returns the present ones.
func DataplaneFaults(root *tree.Node) (rows []DataplaneFault) {
	var all gen.Root
	root.Read(&all)
	for _, f := range cmp.Or(all.Dataplane, &gen.Dataplane{}).Fault {
		rows = append(rows, DataplaneFault{Step: enum(f.Step), Subject: f.GetSubject(), Since: wallTime(f.GetSince()), Cause: f.GetCause()})
	}
	slices.SortFunc(rows, func(a, b DataplaneFault) int {
		return cmp.Or(cmp.Compare(a.Step, b.Step), cmp.Compare(a.Subject, b.Subject))
	})
	return rows
}

// Cells implements [Row].
func (f DataplaneFault) Cells() []string {
	return []string{f.Step, f.Subject, distance(f.Since), f.Cause}
}
