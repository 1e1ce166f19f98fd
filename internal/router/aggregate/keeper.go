package aggregate

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/safchain/ethtool"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The keeper makes the kernel's interfaces fit the settings, and passes on the loop's news.
type keeper struct {
	Options

	loop    *loop
	watch   *watch
	monitor *rtnl.Monitor
	cards   *ethtool.Ethtool
	publish func(string, *State)

	mu           sync.Mutex
	config, next Config // both are kept up while a change is pending; nil before the first
	dataplane    *bundle.Dataplane
	links        map[string]rtnl.Link
	ports        map[string]*bundle.Port
	speeds       map[string]uint32
	states       map[string]*State
	memory       memory
}

func (k *keeper) keep(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.loop.news.ready:
			k.mu.Lock()
		case <-k.monitor.Ready():
			k.monitor.Take()
			k.mu.Lock()
			if len(k.config) > 0 {
				k.report(k.follow())
			}
		}
		k.passOn()
		k.mu.Unlock()
	}
}

// Configure moves to a new configuration, wholly or not at all. It calls rest once
// the new interfaces exist, and gives up if that fails.
func (k *keeper) Configure(config Config, rest func() error) error {
	k.mu.Lock()
	if k.config != nil && len(k.config)+len(config) == 0 {
		k.mu.Unlock()
		return rest()
	}
	k.next = k.complete(config)
	err := k.prepare()
	if k.config == nil && err == nil { // partners are waiting, and the rest may take a while
		k.config = k.next
		k.report(k.memory.load())
		k.report(k.follow())
		k.passOn()
	}
	k.mu.Unlock()
	if err == nil {
		err = rest()
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil {
		k.config = k.next
	}
	k.next = nil
	if k.config != nil { // a start that fails leaves the last daemon's work alone
		k.report(k.follow())
		k.passOn()
	}
	return err
}

func (k *keeper) prepare() (err error) {
	if k.dataplane == nil && len(k.next) > 0 {
		k.dataplane, err = bundle.New()
		if err != nil {
			return err
		}
	}
	k.links, err = rtnl.Links()
	if err != nil {
		return err
	}
	if k.config == nil && slices.ContainsFunc(slices.Collect(maps.Values(k.links)), bundle.IsFarEnd) {
		k.adopt()
	}
	return errors.Join(k.create(k.next), k.attach(k.next, false))
}

// adopt takes note of the programs that a crash left. They go on forwarding until
// our own tables are ready.
func (k *keeper) adopt() {
	for name, l := range k.links {
		if port := bundle.Leftover(l); port != nil {
			k.ports[name] = port
		}
	}
}

// follow reads the interfaces again, and brings them and the loop up to date.
func (k *keeper) follow() (err error) {
	k.links, err = rtnl.Links()
	if err != nil {
		return err
	}
	err = errors.Join(k.create(k.config), k.countFlaps())
	u := update{config: k.config, links: k.links, bridged: map[string]bool{}, memos: k.memory.take(), dataplane: k.dataplane}
	k.speeds = map[string]uint32{}
	var watched []string
	for _, c := range k.config {
		for name := range c.LACP.Members {
			if speed, err := k.cards.CmdGet(&ethtool.EthtoolCmd{}, name); err == nil && speed != math.MaxUint32 {
				k.speeds[name] = speed
			}
		}
		watched = append(watched, c.Interfaces()...)
		if c.Portal != nil {
			watched = append(watched, c.Uplinks...)
			for name, i := range c.Portal.IPPs {
				u.bridged[name] = i.Method == lag.ByTime && rtnl.Bridged(k.links[name].Index)
			}
		}
	}
	k.watch.set(watched)
	k.loop.give(u)
	return errors.Join(err, k.attach(k.config, true), k.sweep())
}

func (k *keeper) create(config Config) (err error) {
	for _, name := range slices.Sorted(maps.Keys(config)) {
		if bundle.Exists(name, k.links) {
			continue
		}
		if far := k.links[bundle.FarEnd(name)]; bundle.IsFarEnd(far) { // its aggregate was renamed
			err = bundle.Delete(far)
		}
		err = errors.Join(err, bundle.Create(name, k.address(name)))
		if err != nil {
			return &rtnl.LinkError{Name: name, Err: err}
		}
		k.links, err = rtnl.Links()
		if err != nil {
			return err
		}
	}
	return nil
}

// interfaces returns those that need the programs.
func (c Config) interfaces() (names []string) {
	for name, a := range c {
		names = append(append(names, bundle.FarEnd(name)), a.Interfaces()...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// attach replaces the programs of an earlier daemon only if the tables are ready.
func (k *keeper) attach(config Config, ready bool) (failure error) {
	for _, name := range config.interfaces() {
		l, exists := k.links[name]
		if old := k.ports[name]; !exists || old != nil && old.Index == l.Index && (!old.Adopted || !ready) {
			continue
		}
		if old := k.ports[name]; old != nil && old.Index != l.Index {
			k.report(old.Detach())
			delete(k.ports, name)
		}
		if port, err := k.dataplane.Attach(l); err == nil {
			k.ports[name] = port
		} else if failure == nil {
			failure = &rtnl.LinkError{Name: name, Err: err}
		}
	}
	return failure
}

// sweep removes what neither configuration needs.
func (k *keeper) sweep() error {
	needed := slices.Concat(k.config.interfaces(), k.next.interfaces())
	var errs []error
	for name, port := range k.ports {
		if !slices.Contains(needed, name) || port.Index != k.links[name].Index {
			errs = append(errs, port.Detach())
			delete(k.ports, name)
		}
	}
	for name, l := range k.links {
		if bundle.IsFarEnd(l) && !slices.Contains(needed, name) {
			errs = append(errs, bundle.Delete(l))
		}
	}
	return errors.Join(errs...)
}

func (k *keeper) passOn() {
	states, failure := k.loop.news.take()
	k.report(failure)
	for name, s := range states {
		old := k.states[name]
		if s == nil {
			delete(k.states, name)
			k.publish(name, nil)
			continue
		}
		if far := k.links[bundle.FarEnd(name)]; far.Index != 0 && (far.Enabled != s.Up || old == nil || old.Up != s.Up) {
			k.report(bundle.SetCarrier(far, s.Up))
		}
		for _, p := range s.Ports {
			if p.Mux == lacp.Distributing {
				s.Speed += k.speeds[p.Name]
			}
		}
		k.logChanges(name, cmp.Or(old, &State{}), s)
		k.states[name] = s
		k.publish(name, s)
	}
	if len(states) > 0 {
		k.report(k.memory.save(k.states))
	}
}
