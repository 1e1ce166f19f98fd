package server

import (
	"context"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/coppice-net/coppice/internal/router"
)

// reassure tells systemd, if that started us, that we are ready, and then that the
// router's loop still turns.
func reassure(ctx context.Context, r *router.Router) {
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady) // systemd acts on any silence
	limit, _ := daemon.SdWatchdogEnabled(false)
	for tick := time.Tick(limit / 3); ; { // which is nil with no watchdog
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		if r.Ping() == nil {
			_, _ = daemon.SdNotify(false, daemon.SdNotifyWatchdog)
		}
	}
}
