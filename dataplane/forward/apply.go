package forward

import (
	"errors"

	"github.com/coppice-net/coppice/dataplane"
)

var _ dataplane.Backend = Instance{}

// Apply makes some changes. It goes on after an error, and returns them all.
func (i Instance) Apply(u dataplane.Update) error {
	f := i.f
	in, err := i.find()
	if err != nil {
		return err
	}
	var errs []error
	if u.Discovery != nil {
		errs = append(errs, f.setDiscovery(in, u.Family, *u.Discovery))
	}
	for _, c := range u.Interfaces {
		switch c.Option {
		case dataplane.DeliverLocally:
			errs = append(errs, f.setListeners(portOf{in, c.Interface}, u.Family, c.On))
		case dataplane.HoldReports:
			errs = append(errs, f.holdReports(portOf{in, c.Interface}, u.Family, c.On))
		}
	}
	for _, c := range u.Patience {
		errs = append(errs, f.setPatience(portOf{in, c.Key}, u.Family, c.State))
	}
	errs = append(errs, f.setBoundaries(in, u.Family, u.Boundaries))
	errs = append(errs, f.reserve(in, u.Reservations))
	errs = append(errs, f.setStreams(in, u.Streams))
	errs = append(errs, f.setEntries(in, u.Entries))
	return errors.Join(errs...)
}
