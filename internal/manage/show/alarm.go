package show

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// AlarmsPath is what [Alarms] needs.
const AlarmsPath = "/system/alarms"

// An Alarm is a fault that lasts.
type Alarm struct {
	ID       string    `json:"id"`
	Type     string    `json:"type"`
	Severity string    `json:"severity"`
	Resource string    `json:"resource"`
	Raised   time.Time `json:"raised"`
	Text     string    `json:"text"`
}

// Alarms returns the present ones, in the order of [Alarm.Compare].
func Alarms(root *tree.Node) (rows []Alarm) {
	var system gen.System
	Find(root, "/system").Read(&system)
	for id, a := range system.Alarm {
		rows = append(rows, Alarm{ID: id, Type: a.GetTypeId(), Severity: enum(a.Severity), Resource: a.GetResource(), Raised: wallTime(a.GetTimeCreated()), Text: a.GetText()})
	}
	slices.SortFunc(rows, Alarm.Compare)
	return rows
}

// Compare puts the worst first, and among those the causes before what they do to streams.
func (a Alarm) Compare(b Alarm) int {
	rank := func(a Alarm) int {
		rank := 2 * slices.Index([]string{"CRITICAL", "MAJOR", "MINOR", "WARNING"}, a.Severity)
		if strings.HasPrefix(a.Type, "STREAM_") {
			rank++
		}
		return rank
	}
	return cmp.Or(rank(a)-rank(b), a.Raised.Compare(b.Raised), strings.Compare(a.ID, b.ID))
}

// Cells implements [Row].
func (a Alarm) Cells() []string { return []string{a.Severity, a.Type, distance(a.Raised), a.Text} }
