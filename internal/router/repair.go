package router

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// This file is how the link manager keeps what it has installed in place. The kernel does
// not announce every change, so it looks, and it tries each failed step again.

const (
	repairPeriod = time.Second
	// With more than fewPorts, the pause grows until the checks take a fiftieth of a core.
	fewPorts    = 64
	repairShare = 50
)

// report tells how a step went. One that failed is tried again by the next repair.
func (m *linkManager) report(step fault.Step, subject string, err error) {
	if refusal, is := errors.AsType[*rtnl.LinkError](err); is && refusal.Name == subject {
		err = refusal.Err
	}
	m.faults.Report(step, subject, err)
	if err != nil {
		m.failed.Store(true)
	}
}

func (m *linkManager) reportSettings(name string, err error) {
	m.report(fault.ConfigureInterface, name, err)
}

func (m *linkManager) followQueues() {
	m.report(fault.Queues, "", m.forwarder.SetQueues(m.config.Queues, rtnl.Devices(m.links)))
}

// keepRepaired runs until ctx ends.
func (m *linkManager) keepRepaired(ctx context.Context) error {
	for pause := repairPeriod; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
		if m.failed.Swap(false) {
			m.followChanges(rtnl.Changes{Links: true})
		}
		// One slow check may only have waited for the CPU or the kernel, so the quickest counts.
		quickest := repairPeriod
		names := m.repairShared()
		for _, name := range names {
			quickest = min(quickest, m.repairPort(name))
		}
		pause = repairPeriod
		if len(names) > fewPorts {
			pause = max(pause, repairShare*quickest*time.Duration(len(names)))
		}
	}
}

func (m *linkManager) forwards() bool { return m.stage == draining || m.stage == settled }

// repairShared checks all but the ports, and returns the names of those.
func (m *linkManager) repairShared() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.forwards() {
		return nil
	}
	m.settings.PutBack(m.links, m.reportSettings)
	if len(m.config.Queues) > 0 {
		m.followQueues()
	}
	m.saveOwned()
	return slices.Collect(maps.Keys(m.attached))
}

// repairPort takes the lock anew, so that a change of links never waits for all ports.
func (m *linkManager) repairPort(name string) (took time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.forwards() || !m.isAttached(name) {
		return repairPeriod
	}
	began := time.Now()
	check, err := m.forwarder.CheckPort(name)
	m.report(fault.Attach, name, err)
	if check.PutBack {
		m.log.Write(logging.Dataplane, slog.LevelWarn, "the programs had been detached, and are back", logging.On(name))
	}
	var shadow error
	if check.InFront != "" {
		shadow = errors.New(check.InFront + " sees incoming packets first")
	}
	m.faults.Report(fault.Shadowed, name, shadow)
	m.logFastPath(name)
	return time.Since(began)
}

// logFastPath tells once of a port that cannot have the XDP program. That is no fault, since tc forwards.
func (m *linkManager) logFastPath(name string) {
	link, _ := m.forwarder.FastPath().Link(m.attached[name].index)
	cause := link.Cause
	if link.Obstacle == dataplane.ForeignProgram {
		cause = errors.New("it has someone else's XDP program")
	}
	if cause != nil && !m.offFastPath[name] {
		m.log.Write(logging.Dataplane, slog.LevelWarn, "an interface stays off the fast path", logging.On(name), logging.Because(cause))
	}
	m.offFastPath[name] = cause != nil
}

// clearNewcomers looks at the marks of the interfaces that have just appeared. One that
// comes back from another namespace still has all that we, or a daemon there, put on it.
func (m *linkManager) clearNewcomers(old map[string]rtnl.Link) {
	known := map[int]bool{}
	for _, link := range old {
		known[link.Index] = true
	}
	for _, link := range m.links {
		if known[link.Index] || len(link.Marks) == 0 {
			continue
		}
		if slices.Contains(link.Marks, rtnl.MarkAllMulticast) {
			m.owned.AllMulticast[link.Index] = true
		}
		if m.forwards() {
			m.logFailure(forward.ClearLink(link.Device()))
			m.logFailure(m.owned.restoreAllMulticast(link.Index))
		}
	}
}
