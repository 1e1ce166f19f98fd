package router

import (
	"context"

	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// newUnicastSockets returns those that carry PIM between routers that are not neighbours. Each
// instance has an allowance of its own, so that a flood in one leaves the others alone.
func newUnicastSockets(log *logging.Log, limit *policer, in inputs) *socketSet[*socket.Unicast] {
	enqueue := counting(limit, in.addUnicast)
	return &socketSet[*socket.Unicast]{
		open: func(d device) (*socket.Unicast, error) { return socket.NewUnicast(d.index) },
		read: func(ctx context.Context, by device, s *socket.Unicast) {
			err := s.Run(ctx, func(d socket.Datagram) {
				if limit.admit(by.index, d.Src) {
					enqueue(unicastPacket{d, by})
				}
			})
			if err != nil {
				warn(log.InVRF(by.vrf), "cannot receive unicast PIM", logging.Because(err))
			}
		},
	}
}

func (r *Router) sendUnicast(vrf string, d inet.Datagram) error {
	s, err := r.links.unicast.get(vrf)
	if err != nil {
		return err
	}
	return s.Send(d)
}
