package forward

import (
	"errors"
	"fmt"
	"net/netip"
)

// SetOwnAddresses names this machine's addresses in the instance. Like Linux, the programs take an IPv4
// packet for a martian if it comes from a link with one of them as its source.
func (i Instance) SetOwnAddresses(addrs map[netip.Addr]bool) error {
	in, err := i.find()
	if err != nil {
		return err
	}
	i.f.mu.Lock()
	defer i.f.mu.Unlock()
	return i.f.setOwnAddresses(in, addrs)
}

func (f *Forwarder) setOwnAddresses(in *instance, addrs map[netip.Addr]bool) error {
	wanted := map[[4]byte]bool{}
	for a := range addrs {
		if a.Is4() {
			wanted[a.As4()] = true
		}
	}
	var errs []error
	for a := range in.addresses {
		if !wanted[a] {
			errs = append(errs, f.tables.addresses.Delete(bpfOwnAddress{Instance: in.number, Address: a}))
		}
	}
	for a := range wanted {
		if in.addresses[a] {
			continue
		}
		if err := f.tables.addresses.Put(bpfOwnAddress{Instance: in.number, Address: a}, 1); err != nil {
			errs = append(errs, fmt.Errorf("tell the dataplane of the address %v: %w", netip.AddrFrom4(a), err))
			delete(wanted, a)
		}
	}
	in.addresses = wanted
	return errors.Join(errs...)
}
