package aggregate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/internal/router/announce"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The announcer makes an active-backup aggregate known to the switch of its new member. It has
// a goroutine of its own, since thousands of VLANs must not hold up another aggregate's failover.
type announcer struct {
	socket   *socket.Injector
	requests chan string // the names of aggregates
	// view is read ahead of need, since the kernel answers slowly just after a link has failed.
	view atomic.Pointer[view]
}

// A view is the kernel's interfaces, and how they are stacked. Nobody writes to its maps again.
type view struct {
	links  map[string]rtnl.Link
	uppers map[int][]rtnl.Upper
}

// A layer is an aggregate, or an interface somewhere above it.
type layer struct {
	rtnl.Link

	tags []announce.Tag // that its frames have on the aggregate
	// ownsTags is false if it shares them with the layer below, and so hears that one's queries.
	ownsTags bool
}

func newAnnouncer() *announcer {
	a := &announcer{requests: make(chan string, 2*bundle.MaxAggregates)}
	a.view.Store(&view{})
	return a
}

func (c Config) hasActiveBackup() bool {
	for _, a := range c {
		if a.ActiveBackup != nil {
			return true
		}
	}
	return false
}

// updateAnnouncer keeps the last stacking if it cannot read the new one.
func (r *reconciler) updateAnnouncer() {
	if !r.config.hasActiveBackup() {
		return
	}
	uppers, err := rtnl.Uppers()
	if err != nil {
		r.failures.note(listing, "", err)
		uppers = r.loop.announcer.view.Load().uppers
	}
	r.loop.announcer.view.Store(&view{links: r.links, uppers: uppers})
}

func (a *announcer) run(ctx context.Context, mail *mailbox) {
	for {
		select {
		case <-ctx.Done():
			return
		case name := <-a.requests:
			mail.postFailure(a.announce(name))
		}
	}
}

// announce sends all that it can, and returns the first failure.
func (a *announcer) announce(name string) (failure error) {
	send := func(on rtnl.Link, frame []byte) {
		err := a.socket.Send(on.Index, frame)
		// An interface that has no carrier yet is reached by a later announcement.
		passing := errors.Is(err, unix.ENETDOWN) || errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENXIO)
		if err != nil && !passing {
			failure = cmp.Or(failure, fmt.Errorf("announce %s on its new member: %w", name, err))
		}
	}
	v := a.view.Load()
	layers := v.appendLayers(nil, layer{Link: v.links[name], ownsTags: true})
	// The queries go first, since the kernel takes two ticks of its clock to answer.
	farEnd := v.links[veth.FarEnd(name)]
	for _, l := range layers {
		if l.ownsTags {
			send(farEnd, announce.QueryFrame(inet.IPv4, farEnd.MAC, l.tags))
			send(farEnd, announce.QueryFrame(inet.IPv6, farEnd.MAC, l.tags))
		}
	}
	for _, l := range layers {
		send(l.Link, announce.Station(l.MAC))
		router := rtnl.ForwardsIPv6(l.Name)
		for _, addr := range l.Addrs {
			// A multicast address here is only a way to join its group.
			if !addr.Tentative && !addr.Duplicate && !addr.Prefix.Addr().IsMulticast() {
				send(l.Link, announce.Address(l.MAC, addr.Prefix.Addr(), router))
			}
		}
	}
	return failure
}

// appendLayers appends a layer and all that are above it, but for those that are shut down.
// The kernel allows no loop among them.
func (v *view) appendLayers(layers []layer, l layer) []layer {
	if !l.Enabled {
		return layers
	}
	layers = append(layers, l)
	for _, upper := range v.uppers[l.Index] {
		next := layer{Link: v.links[upper.Name], tags: l.tags}
		if upper.TagType != 0 {
			next.tags = append(slices.Clip(l.tags), announce.Tag{Type: upper.TagType, VID: upper.VID})
			next.ownsTags = true
		}
		layers = v.appendLayers(layers, next)
	}
	return layers
}
