package aggregate

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"

	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The reconciler makes the kernel's interfaces fit the settings, tells the loop of both,
// and acts on the states that the loop reports.
type reconciler struct {
	log      *logging.Log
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
	speeds       map[string]uint32
	states       map[string]*State
	memory       memory
}

func (r *reconciler) run(ctx context.Context, monitor *rtnl.Monitor) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.loop.mail.ready:
			r.handleMail()
		case <-monitor.Ready():
			monitor.Take()
			r.linksChanged()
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
	r.links, err = rtnl.Links()
	if err != nil {
		return err
	}
	if r.config == nil {
		r.adoptLeftovers()
	}
	err = r.createAggregates(r.next)
	return errors.Join(err, r.attach(r.next, keepAdopted))
}

// reconcile reads the interfaces again, and brings them and the loop up to date.
func (r *reconciler) reconcile() {
	r.report(r.followKernel())
	r.applyStates()
}

func (r *reconciler) followKernel() (err error) {
	r.links, err = rtnl.Links()
	if err != nil {
		return err
	}
	errs := []error{r.createAggregates(r.config)}
	errs = append(errs, r.countCarrierChanges())
	r.readSpeeds()
	r.poller.setNames(r.config.polledInterfaces())
	r.loop.give(update{config: r.config, links: r.links, bridged: r.bridgedIPPs(), memos: r.memory.take(), dataplane: r.dataplane})
	errs = append(errs, r.attach(r.config, replaceAdopted))
	errs = append(errs, r.removeUnneeded())
	return errors.Join(errs...)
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

// polledInterfaces returns those whose loss of carrier must be known at once.
func (c Config) polledInterfaces() (names []string) {
	for _, a := range c {
		names = append(names, a.Interfaces()...)
		if a.Portal != nil {
			names = append(names, a.Uplinks...)
		}
	}
	return names
}

// bridgedIPPs returns the IPPs that are shared by time, and on which a bridge forwards.
func (r *reconciler) bridgedIPPs() map[string]bool {
	bridged := map[string]bool{}
	for _, c := range r.config {
		if c.Portal == nil {
			continue
		}
		for name, i := range c.Portal.IPPs {
			bridged[name] = i.Method == lag.ByTime && rtnl.Bridged(r.links[name].Index)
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
		} else {
			r.applyState(name, s)
		}
		r.publish(name, s)
	}
	if len(states) > 0 {
		r.report(r.memory.save(r.states))
	}
}

func (r *reconciler) applyState(name string, s *State) {
	old := r.states[name]
	r.states[name] = s
	farEnd := r.links[veth.FarEnd(name)]
	changed := old == nil || old.Up != s.Up // which r.links may not show yet
	if farEnd.Index != 0 && (changed || farEnd.Enabled != s.Up) {
		r.report(veth.SetCarrier(farEnd, s.Up))
	}
	for _, p := range s.Ports {
		if p.Mux == lacp.Distributing {
			s.Speed += r.speeds[p.Name]
		}
	}
	r.logChanges(name, cmp.Or(old, &State{}), s)
}
