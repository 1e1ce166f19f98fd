package rtnl

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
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
	Index    int            `json:"index"`
	MTU      int            `json:"mtu,omitzero"` // before ours, or zero
	MAC      [6]byte        `json:"mac,omitzero"` // likewise
	Alias    *string        `json:"alias,omitzero"`
	Added    []netip.Prefix `json:"added,omitempty"`
	wasReady bool
}

// Owned returns what there is to put back, by interface.
func (s *Settings) Owned() map[string]Ownership { return s.owned }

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
		if own := owned[name]; !had && own.Index == links[name].Index { // it is inherited
			old = LinkConfig{Addrs: own.Added}
		} else if had == has && reflect.DeepEqual(old, c) {
			continue
		}
		if !has {
			c.Enabled = links[name].Enabled
		}
		own := owned[name]
		steps = append(steps, plan(links[name], old, c, &own)...)
		owned[name] = own
	}
	harmless := slices.DeleteFunc(slices.Clone(steps), func(s step) bool { return s.harmful })
	harmful := slices.DeleteFunc(steps, func(s step) bool { return !s.harmful })
	if err := run(slices.Concat(harmless, []step{{do: check}}, harmful)); err != nil {
		return err
	}
	maps.DeleteFunc(owned, func(name string, _ Ownership) bool { _, has := config[name]; return !has })
	s.config, s.owned = config, owned
	return nil
}

// Follow configures the interfaces that have appeared, or that have come up and
// so lost their IPv6 addresses. It does not fight other changes made by hand.
func (s *Settings) Follow(links map[string]Link) error {
	var errs []error
	for name, c := range s.config {
		l, exists := links[name]
		own := s.owned[name]
		if exists && (l.Index != own.Index || l.Enabled && !own.wasReady) {
			errs = append(errs, run(plan(l, c, c, &own)))
		} else {
			own.wasReady = l.Enabled
		}
		s.owned[name] = own
	}
	return errors.Join(errs...)
}

// Withdraw removes the addresses that we added and restores what we replaced.
func (s *Settings) Withdraw(links map[string]Link) error {
	var errs []error
	for name, own := range s.owned {
		if l := links[name]; l.Index == own.Index && l.Index != 0 {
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

// override returns the value that a setting is to have. It notes the one that ours
// replaces, and goes back to that when ours is zero.
func override[T comparable](ours, present T, replaced *T) T {
	var zero T
	if ours == zero {
		ours, *replaced = *replaced, zero
	} else if *replaced == zero {
		*replaced = present
	}
	return cmp.Or(ours, present)
}

// plan returns the steps from one entry to another, and updates own for them.
func plan(l Link, old, c LinkConfig, own *Ownership) (steps []step) {
	if own.Index != l.Index {
		*own = Ownership{Index: l.Index}
	}
	own.wasReady = c.Enabled
	device := ByIndex(l.Index)
	add := func(harmful bool, what string, do, undo func() error) {
		steps = append(steps, step{link: l.Name, what: what, do: do, undo: undo, harmful: harmful})
	}

	if mac := override(c.MAC, l.MAC, &own.MAC); mac != l.MAC {
		set := func(mac [6]byte) func() error {
			return func() error { return netlink.LinkSetHardwareAddr(device, mac[:]) }
		}
		add(false, "set the MAC address", set(mac), set(l.MAC))
	}
	if mtu := override(c.MTU, l.MTU, &own.MTU); mtu != l.MTU {
		const minIPv6MTU = 1280 // below this the kernel drops the IPv6 addresses
		set := func(mtu int) func() error { return func() error { return netlink.LinkSetMTU(device, mtu) } }
		add(mtu < minIPv6MTU, fmt.Sprintf("set the MTU to %d", mtu), set(mtu), set(l.MTU))
	}

	alias := &c.Alias
	if c.Alias == "" {
		alias, own.Alias = own.Alias, nil
	} else if own.Alias == nil {
		own.Alias = &l.Alias
	}
	if alias != nil && *alias != l.Alias {
		set := func(alias string) func() error { return func() error { return netlink.LinkSetAlias(device, alias) } }
		add(false, "set the description", set(*alias), set(l.Alias))
	}

	up, down := func() error { return netlink.LinkSetUp(device) }, func() error { return netlink.LinkSetDown(device) }
	if c.Enabled && !l.Enabled {
		add(false, "enable", up, down)
	}
	steps = append(steps, planAddrs(l, old.Addrs, c.Addrs, own)...)
	if !c.Enabled && l.Enabled {
		add(true, "disable", down, up)
	}
	return steps
}

func planAddrs(l Link, old, wanted []netip.Prefix, own *Ownership) (steps []step) {
	change := func(f func(netlink.Link, *netlink.Addr) error, p netip.Prefix, benign error) func() error {
		return func() error {
			if err := f(ByIndex(l.Index), &netlink.Addr{IPNet: IPNet(p)}); !errors.Is(err, benign) {
				return err
			}
			return nil
		}
	}
	put := func(p netip.Prefix, harmful bool) step {
		return step{l.Name, "add " + p.String(), change(netlink.AddrAdd, p, unix.EEXIST), change(netlink.AddrDel, p, unix.EADDRNOTAVAIL), harmful}
	}

	var kept, removed []netip.Prefix
	for _, a := range l.Addrs {
		// An address whose length is set anew is named too, whoever added it.
		named := slices.Contains(old, a.Prefix) || slices.ContainsFunc(wanted, func(p netip.Prefix) bool { return p.Addr() == a.Prefix.Addr() })
		if named && !slices.Contains(wanted, a.Prefix) {
			removed = append(removed, a.Prefix)
		} else {
			kept = append(kept, a.Prefix)
		}
	}
	for _, p := range removed {
		s := put(p, true)
		steps = append(steps, step{l.Name, "remove " + p.String(), s.undo, s.do, true})
	}
	own.Added = slices.DeleteFunc(slices.Clone(own.Added), func(p netip.Prefix) bool { return !slices.Contains(wanted, p) })
	for _, p := range wanted {
		if !slices.Contains(kept, p) {
			kept, own.Added = append(kept, p), append(own.Added, p)
			steps = append(steps, put(p, false))
		}
	}
	// Removing an IPv4 address may take the rest of its subnet along, and an IPv6
	// address can have only one length at a time. So put those back afterwards.
	for _, p := range kept {
		if slices.ContainsFunc(removed, func(r netip.Prefix) bool { return r.Addr() == p.Addr() || r.Masked() == p.Masked() }) {
			again := put(p, true)
			again.undo = nil
			steps = append(steps, again)
		}
	}
	return steps
}
