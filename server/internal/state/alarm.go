package state

import (
	"cmp"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

var severities = [...]gen.E_AlarmTypes_OPENCONFIG_ALARM_SEVERITY{
	alarm.Warning: gen.AlarmTypes_OPENCONFIG_ALARM_SEVERITY_WARNING, alarm.Minor: gen.AlarmTypes_OPENCONFIG_ALARM_SEVERITY_MINOR,
	alarm.Major: gen.AlarmTypes_OPENCONFIG_ALARM_SEVERITY_MAJOR, alarm.Critical: gen.AlarmTypes_OPENCONFIG_ALARM_SEVERITY_CRITICAL,
}

func (s *Store) addAlarms() {
	const each = "system/alarms/alarm"
	s.alarms = add(s, rowTable[alarm.Key, alarm.Alarm]{
		schema:  tree.At(each).Schema(),
		compare: func(a, b alarm.Key) int { return cmp.Compare(a.ID(), b.ID()) },
		path:    func(k alarm.Key) tree.Path { return tree.At(each, tree.Printable(k.ID())) },
		render: func(n *tree.Node, k alarm.Key, a *alarm.Alarm, _ bool) {
			n.Write(&gen.System_Alarm{
				Id: new(k.ID()), TypeId: new(k.Type.String()), Resource: &k.Resource,
				Text: &a.Text, Severity: severities[a.Severity], TimeCreated: s.wallTime(a.Raised),
			})
		},
	})
}

// SetAlarms takes in those that have changed.
func (s *Store) SetAlarms(changes []alarm.Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range changes {
		s.alarms.set(c.Key, c.State)
	}
}

// Alarms returns the present ones.
func (s *Store) Alarms() map[alarm.Key]alarm.Alarm {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := map[alarm.Key]alarm.Alarm{}
	for key, a := range s.alarms.values.All() {
		all[key] = *a
	}
	return all
}
