package forward

import (
	"errors"

	"github.com/coppice-net/coppice/dataplane"
)

var _ dataplane.Backend = (*Forwarder)(nil)

// Apply makes some changes. It goes on after an error, and returns them all.
func (f *Forwarder) Apply(u dataplane.Update) error {
	var errs []error
	if u.Discovery != nil {
		errs = append(errs, f.setDiscovery(u.Family, *u.Discovery))
	}
	for _, c := range u.Interfaces {
		switch c.Option {
		case dataplane.DeliverLocally:
			errs = append(errs, f.setListeners(c.Interface, u.Family, c.On))
		case dataplane.HoldReports:
			errs = append(errs, f.holdReports(c.Interface, u.Family, c.On))
		}
	}
	for _, c := range u.Patience {
		errs = append(errs, f.setPatience(u.Family, c))
	}
	errs = append(errs, f.reserve(u.Reservations))
	errs = append(errs, f.setStreams(u.Streams))
	errs = append(errs, f.setEntries(u.Entries))
	return errors.Join(errs...)
}
