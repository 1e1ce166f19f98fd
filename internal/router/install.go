package router

import (
	"errors"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/protocols/inet"
)

// backend is the eBPF dataplane.
type backend struct{ *Router }

func (b backend) Traffic(c inet.Channel) inet.Traffic { return b.forwarder.Traffic(c) }

func (b backend) Apply(u dataplane.Update) error {
	var errs []error
	if u.Discovery != nil {
		errs = append(errs, b.forwarder.SetDiscovery(u.Family, *u.Discovery))
	}
	for _, c := range u.Interfaces {
		set := (*forward.Forwarder).SetListeners
		if c.Option == dataplane.HoldReports {
			set = (*forward.Forwarder).HoldReports
		}
		errs = append(errs, set(b.forwarder, c.Interface, u.Family, c.On))
	}
	return errors.Join(append(errs, b.reserve(u.Reservations), b.forwarder.SetEntries(u.Entries))...)
}
