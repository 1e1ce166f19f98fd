package rtnl

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
)

// LinkConfig is what the configuration says about an interface.
type LinkConfig struct {
	Enabled bool
	MTU     int            // or zero
	Alias   string         // or empty
	MAC     [6]byte        // or zero
	Addrs   []netip.Prefix // primary ones first
}

// A LinkError is the kernel's refusal of a setting.
type LinkError struct {
	Name string
	Err  error
}

func (e *LinkError) Error() string { return fmt.Sprintf("interface %q: %v", e.Name, e.Err) }
func (e *LinkError) Unwrap() error { return e.Err }

// Settings applies [LinkConfig] values, and remembers what to put back.
type Settings struct {
	config map[string]LinkConfig
	owned  map[string]Ownership
}

// Ownership is what we changed on one incarnation of an interface. It is stored.
type Ownership struct {
	Index      int            `json:"index"`
	MTU        int            `json:"mtu,omitzero"` // before ours, or zero
	MAC        [6]byte        `json:"mac,omitzero"` // likewise
	Alias      *string        `json:"alias,omitzero"`
	Added      []netip.Prefix `json:"added,omitempty"`
	wasEnabled bool
}

// Owned returns what there is to put back, by interface.
func (s *Settings) Owned() map[string]Ownership { return s.owned }

// Concerns reports whether an interface has an entry.
func (s *Settings) Concerns(name string) bool {
	_, has := s.config[name]
	return has
}

// Inherit takes over that of an earlier daemon, before the first [Settings.Apply].
func (s *Settings) Inherit(owned map[string]Ownership) { s.owned = owned }

// A step is one change to the kernel.
type step struct {
	link     string
	what     string
	do, undo func() error
	// harmful steps take routes with them, which no undo brings back. They run last.
	harmful bool
}

// Apply moves to a new configuration, wholly or not at all. It leaves alone the
// interfaces whose entries are the same. check runs before the harmful steps,
// and cancels the change if it fails.
func (s *Settings) Apply(config map[string]LinkConfig, links map[string]Link, check func() error) error {
	owned := maps.Clone(s.owned)
	if owned == nil {
		owned = map[string]Ownership{}
	}
	var steps []step
	for _, name := range slices.Sorted(maps.Keys(links)) {
		old, had := s.config[name]
		c, has := config[name]
		own := owned[name]
		if !had && own.Index == links[name].Index { // it is inherited
			old = LinkConfig{Addrs: own.Added}
		} else if had == has && reflect.DeepEqual(old, c) {
			continue
		}
		if !has {
			c.Enabled = links[name].Enabled
		}
		steps = append(steps, plan(links[name], old, c, &own)...)
		owned[name] = own
	}
	harmless := slices.DeleteFunc(slices.Clone(steps), func(s step) bool { return s.harmful })
	harmful := slices.DeleteFunc(steps, func(s step) bool { return !s.harmful })
	if err := run(slices.Concat(harmless, []step{{do: check}}, harmful)); err != nil {
		return err
	}
	maps.DeleteFunc(owned, func(name string, _ Ownership) bool {
		_, has := config[name]
		return !has
	})
	s.config = config
	s.owned = owned
	return nil
}

// Follow configures the interfaces that have appeared, or that have come up and so lost
// their IPv6 addresses. One that fails is tried again by the next call. It leaves other
// changes made by hand alone.
func (s *Settings) Follow(links map[string]Link, report func(name string, err error)) {
	for name, c := range s.config {
		l, exists := links[name]
		own := s.owned[name]
		var err error
		if exists && (l.Index != own.Index || l.Enabled && !own.wasEnabled) {
			err = run(plan(l, c, c, &own))
		} else {
			own.wasEnabled = l.Enabled
		}
		if err == nil {
			s.owned[name] = own
		}
		report(name, err)
	}
}

// PutBack adds the addresses again that we had added, and that are gone from an interface that is up.
func (s *Settings) PutBack(links map[string]Link, report func(name string, err error)) {
	for name, own := range s.owned {
		l := links[name]
		if l.Index != own.Index || !l.Enabled {
			continue
		}
		if steps := planAddrs(l, own.Added, own.Added, &Ownership{}); len(steps) > 0 {
			report(name, run(steps))
		}
	}
}

// Withdraw removes the addresses that we added and restores what we replaced.
func (s *Settings) Withdraw(links map[string]Link) error {
	var errs []error
	byIndex := map[int]Link{} // since one may have been renamed
	for _, l := range links {
		byIndex[l.Index] = l
	}
	for _, own := range s.owned {
		if l, exists := byIndex[own.Index]; exists {
			errs = append(errs, run(plan(l, LinkConfig{Addrs: own.Added}, LinkConfig{Enabled: l.Enabled}, &own)))
		}
	}
	return errors.Join(errs...)
}

func run(steps []step) error {
	for n, s := range steps {
		err := s.do()
		if err == nil {
			continue
		}
		if s.link != "" {
			err = &LinkError{Name: s.link, Err: fmt.Errorf("%s: %w", s.what, err)}
		}
		for _, done := range slices.Backward(steps[:n]) {
			if done.undo != nil {
				err = errors.Join(err, done.undo())
			}
		}
		return err
	}
	return nil
}
