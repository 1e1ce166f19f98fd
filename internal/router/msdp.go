package router

// This file is how each network instance runs MSDP's driver.

import (
	"log/slog"

	"github.com/coppice-net/coppice/internal/router/peering"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

func (l *loop) newPeering(in *instance) *peering.Driver {
	return peering.New(peering.Options{
		Engine: in.planes[inet.IPv4].MSDP(),
		Now:    l.now,
		Do: func(job func()) error {
			return l.submit(l.lesserRequests, func() {
				if l.instances.named(in.vrf) == in { // or it has gone, with all its sessions
					job()
				}
			})
		},
		Log: func(level slog.Level, message string, attrs ...slog.Attr) {
			in.log.Write(logging.PIM, level, message, attrs...)
		},
	})
}

// servePeers carries out MSDP's part of a slice.
func (l *loop) servePeers(in *instance, out *msdp.Output) {
	in.peering.Apply(out, l.deviceOf(in))
}

func (l *loop) deviceOf(in *instance) peering.Device {
	if in.vrf == "" {
		return peering.DefaultInstance
	}
	if link := l.links[in.vrf]; link.IsVRF() {
		return peering.Device(link.Index)
	}
	return peering.NoDevice
}
