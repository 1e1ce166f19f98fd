package sim_test

import (
	"fmt"
	"maps"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/qos"
)

// picture is all that a restart must leave as it is.
func (w *world) picture() map[string]string {
	all := map[string]string{}
	for _, r := range w.routers {
		for c, entry := range r.Dataplane.Entries {
			if len(entry.Outgoing) > 0 {
				all[fmt.Sprint(r.Name, " route ", c)] = fmt.Sprint(entry.Incoming, entry.Outgoing)
			}
		}
		for name, i := range r.Routing {
			all[r.Name+" DR on "+name] = i.DR.String()
		}
		for key, l := range r.LHRs {
			all[fmt.Sprint(r.Name, " LHR ", key.Channel, key.LHR)] = fmt.Sprint(l.Since)
		}
		for key, v := range r.Reservations {
			all[fmt.Sprint(r.Name, " reservation ", key.Channel, key.Interface)] = fmt.Sprint(v.Protected, v.Faults)
		}
	}
	return all
}

// On any topology, the daemon of any router may be replaced at any time. No stream
// notices, and no route, DR, list or reservation changes anywhere.
func TestNobodyNoticesARestart(t *testing.T) {
	checkEachMode(t, func(t *rapid.T, w *world) {
		extended := rapid.Bool().Draw(t, "extended")
		for _, r := range w.routers {
			c := &r.Config.PIM
			c.LHR.Enabled, c.LHR.Addr, c.LHR.ChangesOnly = extended, r.Loopbacks[0], true
			c.QoS.Enabled, c.QoS.Policies = extended, []pim.QoSPolicy{{Groups: w.Family.AllGroups(), Request: qos.Request{Min: 1000}}}
			r.Start()
		}
		for range rapid.IntRange(1, 5).Draw(t, "listeners") {
			w.listen()
		}
		w.Run(8 * time.Minute)
		w.Reset()
		before := w.picture()
		for range rapid.IntRange(1, 3).Draw(t, "restarts") {
			r := drawOne(t, "router", w.routers)
			r.Kill()
			w.Run(rapid.SampledFrom([]time.Duration{0, 300 * time.Millisecond, 900 * time.Millisecond}).Draw(t, "absence"))
			r.Start()
			for _, pause := range []time.Duration{0, 2 * time.Millisecond, drawPause(t)} {
				w.Run(pause)
				if !maps.Equal(before, w.picture()) {
					w.failf("after the restart of %s:\n%v\nbecame\n%v", r.Name, before, w.picture())
				}
			}
		}
		w.Run(4 * time.Minute)
		w.checkListeners()
		w.checkLinks()
	})
}
