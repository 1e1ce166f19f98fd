package rtnl

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The steps that take one interface from its present settings to the configured ones.

// override returns the value that a setting is to have. It notes the one that ours
// replaces, and goes back to that when ours is zero.
func override[T comparable](ours, present T, replaced *T) T {
	var zero T
	if ours == zero {
		ours = *replaced
		*replaced = zero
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
	own.wasEnabled = c.Enabled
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
		set := func(mtu int) func() error { return func() error { return netlink.LinkSetMTU(device, mtu) } }
		add(mtu < MinIPv6MTU, fmt.Sprintf("set the MTU to %d", mtu), set(mtu), set(l.MTU))
	}

	alias := &c.Alias
	if c.Alias == "" {
		alias = own.Alias
		own.Alias = nil
	} else if own.Alias == nil {
		own.Alias = &l.Alias
	}
	if alias != nil && *alias != l.Alias {
		set := func(alias string) func() error { return func() error { return netlink.LinkSetAlias(device, alias) } }
		add(false, "set the description", set(*alias), set(l.Alias))
	}

	up := func() error { return netlink.LinkSetUp(device) }
	down := func() error { return netlink.LinkSetDown(device) }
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
		// An address whose prefix length is set anew is ours to remove too, whoever added it.
		ours := slices.Contains(old, a.Prefix) || slices.ContainsFunc(wanted, func(p netip.Prefix) bool { return p.Addr() == a.Prefix.Addr() })
		if ours && !slices.Contains(wanted, a.Prefix) {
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
			kept = append(kept, p)
			own.Added = append(slices.DeleteFunc(own.Added, func(q netip.Prefix) bool { return q == p }), p)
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
