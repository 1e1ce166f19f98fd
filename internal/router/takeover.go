package router

// This file is how the link manager takes the kernel over from an earlier daemon, and
// what it leaves there for the next.

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

// A stage says whose programs forward.
type stage uint8

const (
	unconfigured stage = iota // the earlier daemon's, if any
	draining                  // ours, but packets may still be in the earlier daemon's queues
	settled                   // ours
	stopped                   // whichever are left, for the next daemon
	withdrawn                 // none
)

// drainTime is longer than any packet stays in a program or a queue.
const drainTime = time.Second

// savePrograms stores our programs' IDs. It keeps an earlier daemon's too, until they are gone.
func (m *linkManager) savePrograms(ids []forward.ProgramID) error {
	m.programs = ids
	all := slices.Concat(m.owned.Programs, ids)
	slices.Sort(all)
	m.owned.Programs = slices.Compact(all)
	m.saveOwned()
	return nil
}

// saveOwned may fail, since the marks on the interfaces tell the next daemon enough to take over.
func (m *linkManager) saveOwned() {
	m.owned.Settings = m.settings.Owned()
	if m.stage != unconfigured {
		m.owned.Streams = m.forwarder.StreamMemos()
	}
	m.faults.Report(fault.RestartFile, m.owned.file.Name, m.owned.save())
}

// takeOver has our programs forward, and detaches the earlier daemon's.
func (m *linkManager) takeOver() {
	if err := m.forwarder.TakeOver(rtnl.Devices(m.links)); err != nil {
		warn(m.log, "cannot take over from the last daemon", logging.Because(err))
	} else {
		m.owned.Programs = m.programs
	}
	m.stage = draining
	m.tookOver = time.Now()
}

// maintain does what has to wait for some time to pass, until ctx ends.
func (m *linkManager) maintain(ctx context.Context) error {
	ticker := time.NewTicker(drainTime)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		ticker.Reset(m.settleIfDrained())
		m.releaseUnusedPorts() // those that a Set gave up waiting for
	}
}

// settleIfDrained returns how soon to call it again.
func (m *linkManager) settleIfDrained() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stage != draining {
		return drainTime
	}
	if left := drainTime - time.Since(m.tookOver); left > 0 {
		return left
	}
	m.settle()
	return drainTime
}

// settle removes what only the earlier daemon had use for.
func (m *linkManager) settle() {
	m.stage = settled
	var devices map[string]dataplane.Link
	if m.owned.inherited {
		devices = rtnl.Devices(m.links)
	}
	m.logFailure(m.forwarder.Settle(devices))
	inUse := map[int]bool{}
	for _, p := range m.attached {
		inUse[p.index] = true
	}
	for index := range m.owned.AllMulticast {
		if !inUse[index] {
			m.logFailure(m.owned.restoreAllMulticast(index))
		}
	}
	m.saveOwned()
}

// stop ends the loop. It then withdraws from the kernel, or leaves the dataplane forwarding.
func (m *linkManager) stop(withdraw bool, removeAggregates func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.loop.do(func() { m.loop.stop(withdraw) })
	neverForwarded := m.stage == unconfigured && !m.owned.inherited
	switch {
	case withdraw, neverForwarded:
		return errors.Join(err, m.withdraw(removeAggregates))
	case m.stage == unconfigured: // the earlier daemon's programs go on
		err = errors.Join(err, m.forwarder.Detach())
	case m.stage == draining:
		m.settle()
	default:
		m.saveOwned()
	}
	m.stage = stopped
	return err
}

// withdraw leaves nothing in the kernel, of ours or of an earlier daemon's.
func (m *linkManager) withdraw(removeAggregates func() error) error {
	if m.stage == unconfigured {
		m.logFailure(m.readLinks()) // the earlier programs may be on any of them
		m.takeOver()
	}
	clear(m.attached)
	m.settle()
	m.stage = withdrawn
	errs := []error{removeAggregates()}
	links, err := rtnl.Links() // those that are left
	errs = append(errs, err)
	errs = append(errs, m.forwarder.SetQueues(nil, rtnl.Devices(links)))
	errs = append(errs, m.settings.Withdraw(links))
	errs = append(errs, m.forwarder.Detach())
	errs = append(errs, m.owned.file.Remove())
	return errors.Join(errs...)
}
