package forward

import (
	"errors"
	"fmt"
	"net/netip"
)

// SetOwnAddresses names this machine's addresses. Like Linux, the programs take an IPv4
// packet for a martian if it comes from a link with one of them as its source.
func (f *Forwarder) SetOwnAddresses(addrs map[netip.Addr]bool) error {
	wanted := map[[4]byte]bool{}
	for a := range addrs {
		if a.Is4() {
			wanted[a.As4()] = true
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var errs []error
	for a := range f.ownAddresses {
		if !wanted[a] {
			errs = append(errs, f.tables.addresses.Delete(a))
		}
	}
	for a := range wanted {
		if f.ownAddresses[a] {
			continue
		}
		if err := f.tables.addresses.Put(a, 1); err != nil {
			errs = append(errs, fmt.Errorf("tell the dataplane of the address %v: %w", netip.AddrFrom4(a), err))
			delete(wanted, a)
		}
	}
	f.ownAddresses = wanted
	return errors.Join(errs...)
}
