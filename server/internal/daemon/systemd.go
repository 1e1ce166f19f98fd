package daemon

import (
	"context"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/coppice-net/coppice/internal/router"
)

// notifySystemd reports that the daemon is ready, and then feeds the watchdog for as long
// as the router's loop answers. It does nothing unless systemd started the process.
// Errors are ignored, since systemd acts on a missing notification.
func notifySystemd(ctx context.Context, r *router.Router) {
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady)
	timeout, _ := systemd.SdWatchdogEnabled(false)
	tick := time.Tick(timeout / 3) // nil if there is no watchdog
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		if r.Ping() == nil {
			_, _ = systemd.SdNotify(false, systemd.SdNotifyWatchdog)
		}
	}
}
