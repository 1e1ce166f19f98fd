package aggregate

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/lacp"
)

// checkPeriod is how often the reconciler checks its work, and tries again what has failed.
const checkPeriod = time.Second

// The reconciler makes the kernel's interfaces fit the settings, tells the loop of both,
// and acts on the states that the loop reports.
type reconciler struct {
	log      *logging.Log
	faults   *fault.Board
	stateDir string
	loop     *loop
	poller   *carrierPoller
	cards    *ethtool.Ethtool
	publish  func(string, *State)

	mu sync.Mutex
	// config is nil before the first configuration. While a change is pending, the
	// interfaces of both it and next are kept.
	config, next Config
	dataplane    *bundle.Dataplane
	links        map[string]rtnl.Link
	ports        map[string]*bundle.Port
	indexes      map[string]int // of the aggregates
	failures     failures
	speeds       map[string]uint32
	states       map[string]*State
	memory       memory
}

func (r *reconciler) run(ctx context.Context, monitor *rtnl.Monitor) {
	checks := time.NewTicker(checkPeriod)
	defer checks.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.loop.mail.ready:
			r.handleMail()
		case <-monitor.Ready():
			monitor.Take()
			r.linksChanged()
		case <-checks.C:
			r.check()
		}
	}
}

func (r *reconciler) handleMail() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applyStates()
}

func (r *reconciler) linksChanged() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.config) > 0 {
		r.reconcile()
	}
}

func (r *reconciler) check() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.config == nil {
		return
	}
	restored := r.restorePorts()
	if !restored || len(r.failures) > 0 {
		r.reconcile()
	}
	r.saveMemory() // which writes only if the file differs
}

// configure holds no lock during rest, so the aggregates follow the kernel meanwhile.
func (r *reconciler) configure(config Config, rest func() error) error {
	pending, err := r.beginChange(config)
	if err == nil {
		err = rest()
	}
	if pending {
		r.endChange(err == nil)
	}
	return err
}

// beginChange makes the new interfaces. It reports whether endChange must follow.
func (r *reconciler) beginChange(config Config) (pending bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := r.config == nil
	if !first && len(r.config)+len(config) == 0 {
		return false, nil
	}
	r.next = config.withDefaults(r.stateDir)
	err = r.prepare()
	if !first {
		return true, err
	}
	// The first configuration takes effect at once, since partners are waiting. If it
	// cannot, the last daemon's work is left alone.
	if err == nil {
		r.config = r.next
		r.report(r.memory.load())
		r.reconcile()
	}
	r.next = nil
	return false, err
}

// endChange removes the interfaces of whichever configuration has lost.
func (r *reconciler) endChange(commit bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if commit {
		r.config = r.next
	}
	r.next = nil
	r.reconcile()
}

// prepare takes the steps towards the next configuration that may fail.
func (r *reconciler) prepare() (err error) {
	if r.dataplane == nil && len(r.next) > 0 {
		r.dataplane, err = bundle.New()
		if err != nil {
			return err
		}
	}
	err = r.listLinks()
	if err != nil {
		return err
	}
	if r.config == nil {
		r.adoptLeftovers()
		// A member that cannot be attached stays out, and does not keep the router from starting.
		return r.firstNewFailure(r.makeInterfaces(r.next), making)
	}
	err = r.firstNewFailure(r.makeInterfaces(r.next), making)
	return errors.Join(err, r.firstNewFailure(r.attach(r.next, keepAdopted), attaching))
}

// firstNewFailure passes over what was failing before, so that it blocks no other change.
func (r *reconciler) firstNewFailure(failed map[string]error, t task) error {
	for _, name := range slices.Sorted(maps.Keys(failed)) {
		if r.failures[failureKey{t, name}] == nil {
			return &rtnl.LinkError{Name: name, Err: failed[name]}
		}
	}
	return nil
}

// reconcile reads the interfaces again, and brings them and the loop up to date.
func (r *reconciler) reconcile() {
	err := r.listLinks()
	r.failures.note(listing, "", err)
	// After a failure the last listing will do for the loop, which must follow the settings.
	if err == nil {
		r.failures.forget(making, attaching, removing)
		r.noteAll(making, r.makeInterfaces(r.config))
		r.noteAll(attaching, r.attach(r.config, keepAdopted))
	}
	r.updateLoop()
	if err == nil {
		r.noteAll(attaching, r.attach(r.config, replaceAdopted))
		r.removeUnneeded()
	}
	r.applyStates()
}

func (r *reconciler) noteAll(t task, failed map[string]error) {
	for name, err := range failed {
		r.failures.note(t, name, err)
	}
}

func (r *reconciler) updateLoop() {
	r.countCarrierChanges()
	r.readSpeeds()
	r.poller.setList(r.config.pollList())
	r.updateAnnouncer()
	r.loop.give(update{
		config: r.config, links: r.links, unattached: r.unattached(), bridged: r.bridgedIPPs(),
		memos: r.memory.take(), dataplane: r.dataplane,
	})
}

func (r *reconciler) readSpeeds() {
	const unknown = math.MaxUint32
	r.speeds = map[string]uint32{}
	for _, c := range r.config {
		for name := range c.LACP.Members {
			speed, err := r.cards.CmdGet(&ethtool.EthtoolCmd{}, name)
			if err == nil && speed != unknown {
				r.speeds[name] = speed
			}
		}
	}
}

// bridgedIPPs returns the IPPs on which a bridge forwards.
func (r *reconciler) bridgedIPPs() map[string]bool {
	bridged := map[string]bool{}
	for _, c := range r.config {
		if c.Portal == nil {
			continue
		}
		for name := range c.Portal.IPPs {
			bridged[name] = rtnl.Bridged(r.links[name].Index)
		}
	}
	return bridged
}

// applyStates sets the carrier of each aggregate that the loop has reported, and logs,
// publishes and stores its state.
func (r *reconciler) applyStates() {
	states, failure := r.loop.mail.take()
	r.report(failure)
	for name, s := range states {
		if s == nil {
			delete(r.states, name)
			r.failures.note(settingCarrier, name, nil)
			r.failures.note(writingTables, name, nil)
		} else {
			r.applyState(name, s)
		}
		r.publish(name, s)
	}
	if len(states) > 0 {
		r.saveMemory()
	}
	r.failures.show(r.faults)
}

func (r *reconciler) saveMemory() {
	r.faults.Report(fault.RestartFile, r.memory.file.Name, r.memory.save(r.states))
}

func (r *reconciler) applyState(name string, s *State) {
	old := r.states[name]
	r.states[name] = s
	farEnd := r.links[veth.FarEnd(name)]
	changed := old == nil || old.Up != s.Up // which r.links may not show yet
	var err error
	if farEnd.Index != 0 && (changed || farEnd.Enabled != s.Up) {
		err = veth.SetCarrier(farEnd, s.Up)
	}
	r.failures.note(settingCarrier, name, err)
	r.failures.note(writingTables, name, s.tablesErr)
	for _, p := range s.Ports {
		if p.Mux == lacp.Distributing && !s.IsBackup(p) {
			s.Speed += r.speeds[p.Name]
		}
	}
	r.logChanges(name, cmp.Or(old, &State{}), s)
}
