package daemon

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
)

// A notifier tells systemd how the daemon is. It does nothing unless systemd started the process.
type notifier struct {
	changed chan struct{}

	mu     sync.Mutex
	causes map[fault.Key]string
}

func newNotifier() *notifier {
	return &notifier{changed: make(chan struct{}, 1), causes: map[fault.Key]string{}}
}

// setFault does not block. Nil is a fault that has passed.
func (n *notifier) setFault(key fault.Key, f *fault.Fault) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if f == nil {
		delete(n.causes, key)
	} else {
		n.causes[key] = f.Cause
	}
	select {
	case n.changed <- struct{}{}:
	default:
	}
}

// status returns the line for `systemctl status`, which names the first few faults.
func (n *notifier) status() string {
	const maxNamed, maxCause = 3, 250 // systemd drops a notification of more than 4096 octets
	n.mu.Lock()
	defer n.mu.Unlock()
	keys := slices.SortedFunc(maps.Keys(n.causes), func(a, b fault.Key) int {
		return cmp.Or(cmp.Compare(a.Step, b.Step), cmp.Compare(a.Subject, b.Subject))
	})
	if len(keys) == 0 {
		return "STATUS=No faults"
	}
	parts := []string{fmt.Sprintf("STATUS=Faults: %d (see coppice show dataplane-faults)", len(keys))}
	for _, key := range keys[:min(len(keys), maxNamed)] {
		parts = append(parts, fmt.Sprintf("%s: %.*s", key.Step.Message(), maxCause, n.causes[key]))
	}
	line := strings.Join(parts, "; ")
	return strings.ToValidUTF8(strings.ReplaceAll(line, "\n", " "), "?")
}

// run reports that the daemon is ready and each change of its faults, and feeds the watchdog
// for as long as the router's loop answers. Errors are ignored, since systemd acts on a
// missing notification.
func (n *notifier) run(ctx context.Context, r *router.Router) {
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady+"\n"+n.status())
	timeout, _ := systemd.SdWatchdogEnabled(false)
	tick := time.Tick(timeout / 3) // nil if there is no watchdog
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.changed:
			_, _ = systemd.SdNotify(false, n.status())
		case <-tick:
			if r.Ping() == nil {
				_, _ = systemd.SdNotify(false, systemd.SdNotifyWatchdog)
			}
		}
	}
}
