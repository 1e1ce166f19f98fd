package sim_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/pim"
)

const (
	detectionTime = 150 * time.Millisecond
	// recoveryTime follows the detection, when unicast routing has converged too. Each router
	// further from the fault takes its old path for alive, and may spend a merge window on leaving it.
	recoveryTime = time.Second - detectionTime
	// learningTime lets a router that returns find its neighbours and listeners.
	learningTime = 16 * time.Second
)

type attachment struct {
	router *sim.Router
	link   *sim.Link
}

// A faultyWorld has BFD everywhere, and knows what is broken.
type faultyWorld struct {
	*world

	faults map[attachment]sim.Fault
}

func drawFaultyWorld(t *rapid.T) *faultyWorld {
	w := &faultyWorld{world: drawWorld(t, pim.Sparse), faults: map[attachment]sim.Fault{}}
	standby := rapid.Bool().Draw(t, "standby")
	for _, r := range w.routers {
		for name, settings := range r.Config.PIMInterfaces {
			settings.Standby = standby
			r.Config.PIMInterfaces[name] = settings
			r.Config.BFD[name] = bfd.Timers{DesiredMinTx: detectionTime / 3, RequiredMinRx: detectionTime / 3, DetectMult: 3}
		}
		r.Start()
	}
	for range 3 {
		w.listen()
	}
	w.Run(learningTime)
	return w
}

// strike spares the ports on a source's link. Their routers go on advertising its subnet,
// which only a detour cures; the stories show that.
func (w *faultyWorld) strike() {
	l := drawOne(w.t, "link", w.links)
	r := drawOne(w.t, "router", w.members[l])
	fault := drawOne(w.t, "fault", []sim.Fault{sim.Sound, sim.Deaf, sim.Dumb, sim.Silent})
	if fault == sim.Sound || l == w.homes[w.hosts[0]] || l == w.homes[w.hosts[1]] {
		w.t.Logf("%s loses power", r.Name)
		r.PowerOff()
		return
	}
	// Two deaf routers on one LAN would both forward, with nobody to tell them.
	if !slices.ContainsFunc(w.members[l], func(r *sim.Router) bool { return w.faults[attachment{r, l}] != sim.Sound }) {
		w.t.Logf("%s has fault %d on %s", r.Name, fault, l.Name)
		w.faults[attachment{r, l}] = fault
		r.SetFault(l.Name, fault)
	}
}

func (w *faultyWorld) mendAll() {
	w.t.Log("all is mended")
	wait := learningTime
	if !w.ssm && !w.rp().Running() { // a lone RP has nobody to learn the sources from
		wait += 2 * time.Minute
	}
	for _, l := range w.links {
		for _, r := range w.members[l] {
			r.SetFault(l.Name, sim.Sound)
		}
	}
	clear(w.faults)
	w.repair()
	w.Converge()
	w.Run(wait)
}

func (w *faultyWorld) rp() *sim.Router {
	address := w.routers[0].Config.PIM.StaticRPs[0].Addr
	return w.routers[slices.IndexFunc(w.routers, func(r *sim.Router) bool { return r.Loopbacks[0] == address })]
}

// reachedFrom returns the routers and links that packets can get to, and back from.
func (w *faultyWorld) reachedFrom(start *sim.Link) (routers map[*sim.Router]bool, links map[*sim.Link]bool) {
	routers, links = map[*sim.Router]bool{}, map[*sim.Link]bool{start: true}
	for range w.links {
		for _, l := range w.links {
			for _, r := range w.members[l] {
				if r.Running() && w.faults[attachment{r, l}] == sim.Sound && (routers[r] || links[l]) {
					routers[r], links[l] = true, true
				}
			}
		}
	}
	return routers, links
}

func (w *faultyWorld) checkReachableListeners() {
	w.Reset()
	w.Run(time.Second)
	for _, h := range w.hosts {
		routers, links := w.reachedFrom(w.homes[h])
		for _, c := range h.Wanted() {
			source := w.hosts[slices.IndexFunc(w.hosts, func(s *sim.Host) bool { return s.Addr() == c.Source })]
			reachable := links[w.homes[source]] && (routers[w.rp()] || !h.Filters[c.Group].Exclude)
			tally := h.Tally(c)
			if tally.Duplicated > 0 || reachable && tally.Received < int(time.Second/w.Period)-1 {
				w.failf("%s, of %v: %+v", h.Name, c, tally)
			}
		}
	}
	for _, l := range w.links {
		for c, copies := range l.Copies {
			if copies > int(time.Second/w.Period)+1 {
				w.failf("%s carries %d copies a second of %v", l.Name, copies, c)
			}
		}
	}
}

// After each silent death or one-way link, every listener that can be reached is served
// within the bound. No link carries a stream twice, so there is no loop either.
func TestListenersAreServedSoonAfterSilentFaults(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		w := drawFaultyWorld(t)
		for range rapid.IntRange(1, 6).Draw(t, "steps") {
			if rapid.IntRange(0, 3).Draw(t, "mend") == 3 {
				w.mendAll()
			} else {
				w.strike()
				w.Run(detectionTime)
				w.Converge()
				w.Run(recoveryTime)
			}
			w.checkReachableListeners()
		}
	})
}
