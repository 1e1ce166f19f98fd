// Package install carries a control plane's output into a dataplane. The daemon and the
// simulator both do that here.
package install

import (
	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Output installs the output of one flush.
func Output(backend dataplane.Backend, f inet.Family, out *control.Output) error {
	u := dataplane.Update{Family: f, Discovery: out.Discovery, Boundaries: out.Boundaries, Streams: out.Streams, Entries: out.Entries}
	for _, c := range out.Listening {
		on := c.State != nil && c.State.LocalListeners
		u.Interfaces = append(u.Interfaces, dataplane.InterfaceChange{Interface: c.Key, Option: dataplane.DeliverLocally, On: on})
	}
	for _, c := range out.Hosting {
		on := c.State != nil && c.State.Addr.IsValid()
		u.Interfaces = append(u.Interfaces, dataplane.InterfaceChange{Interface: c.Key, Option: dataplane.HoldReports, On: on})
	}
	for _, c := range out.Routing {
		change := engine.Change[string, forwarding.Patience]{Key: c.Key}
		if c.State != nil {
			change.State = &c.State.Patience
		}
		u.Patience = append(u.Patience, change)
	}
	for _, c := range out.Reservations {
		change := engine.Change[dataplane.ReservationKey, dataplane.Reservation]{
			Key: dataplane.ReservationKey{Channel: c.Key.Channel, Interface: c.Key.Interface},
		}
		if s := c.State; s != nil {
			change.State = &dataplane.Reservation{
				Guaranteed: uint32(s.Protected), Limit: uint32(s.Limit), DSCP: s.Priority, WithGroup: s.WithGroup, QueueDepth: s.Depth,
			}
		}
		u.Reservations = append(u.Reservations, change)
	}
	return backend.Apply(u)
}
