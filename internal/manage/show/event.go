package show

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An Event is something that has happened to a channel or, if it has no group, to the router.
type Event struct {
	ID     uint64     `json:"id"`
	Time   time.Time  `json:"time"`
	Source netip.Addr `json:"source,omitzero"`
	Group  netip.Addr `json:"group,omitzero"`
	Kind   string     `json:"kind"`
	Text   string     `json:"text"`
}

// EventPaths returns what [Events] needs, for the router and one group, or for all if that is invalid.
func EventPaths(group netip.Addr) (paths []string) {
	subjects := []string{"*"}
	if group.IsValid() {
		subjects = []string{"router", group.String()}
	}
	for _, subject := range subjects {
		for _, leaf := range []string{"time", "source", "kind", "text"} {
			paths = append(paths, fmt.Sprintf("MCAST/history/event[subject=%s]/state/%s", subject, leaf))
		}
	}
	return paths
}

// Events returns them in the order of their times.
func Events(root *tree.Node) (rows []Event) {
	var all gen.NetworkInstance_Multicast
	Find(root, "MCAST").Read(&all)
	for key, e := range all.Event {
		rows = append(rows, Event{ID: key.Id, Time: wallTime(e.GetTime()), Source: addr(e.GetSource()), Group: addr(key.Subject), Kind: enum(e.Kind), Text: e.GetText()})
	}
	slices.SortFunc(rows, Event.Compare)
	return rows
}

// Compare puts the earlier first.
func (e Event) Compare(other Event) int {
	return cmp.Or(e.Time.Compare(other.Time), cmp.Compare(e.ID, other.ID))
}

// Concerns holds for the events of a channel, of its group's shared tree, and of the router.
func (e Event) Concerns(c inet.Channel) bool {
	return !e.Group.IsValid() || e.Group == c.Group && (c.IsAnySource() || e.Source == c.Source || e.Source.IsUnspecified())
}

// EventHeader names the cells of an [Event].
func EventHeader() []string { return []string{"TIME", "SOURCE", "GROUP", "EVENT", "TEXT"} }

// Cells implements [Row].
func (e Event) Cells() []string {
	when := e.Time.Format(time.DateTime + ".000")
	if !e.Group.IsValid() {
		return []string{when, "", "", e.Kind, e.Text}
	}
	return append([]string{when}, Channel{e.Source, e.Group}.cells(e.Kind, e.Text)...)
}

// ParseMoment takes a time of day for the last such before a limit. No text gives the zero time.
func ParseMoment(text string, now, limit time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if ago, err := time.ParseDuration(text); err == nil {
		return now.Add(-ago.Abs()), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return t, nil
		}
	}
	for _, layout := range []string{time.TimeOnly, "15:04"} {
		clock, err := time.Parse(layout, text)
		if err != nil {
			continue
		}
		t := time.Date(limit.Year(), limit.Month(), limit.Day(), clock.Hour(), clock.Minute(), clock.Second(), clock.Nanosecond(), now.Location())
		if t.After(limit) {
			t = t.AddDate(0, 0, -1)
		}
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%q is not a time such as 10m, 20:14 or 2027-01-02 20:14", text)
}
