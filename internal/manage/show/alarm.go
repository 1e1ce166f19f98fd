package show

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health/alarm"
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
	VRF      string    `json:"vrf,omitzero"`
	Raised   time.Time `json:"raised"`
	Text     string    `json:"text"`
}

// Alarms returns the present ones, in the order of [Alarm.Compare].
func Alarms(root *tree.Node) (rows []Alarm) {
	var system gen.System
	Find(root, "/system").Read(&system)
	for id, a := range system.Alarm {
		resource, vrf := alarm.SplitResource(a.GetResource())
		rows = append(rows, Alarm{ID: id, Type: a.GetTypeId(), Severity: enum(a.Severity), Resource: resource, VRF: vrf, Raised: wallTime(a.GetTimeCreated()), Text: a.GetText()})
	}
	slices.SortFunc(rows, Alarm.Compare)
	return rows
}

// Concerns reports whether it is an alarm of a network instance, or of the whole machine.
func (a Alarm) Concerns(vrf string) bool {
	ofMachine := slices.Contains([]string{alarm.MemberDown.String(), alarm.PortalDegraded.String(), alarm.DaemonFault.String()}, a.Type)
	return ofMachine || a.VRF == vrf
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
