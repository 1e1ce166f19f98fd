package router

// This file is how the link manager keeps the loop's copies of the RPF tables current. Those are
// the kernel's tables that instances consult before their unicast routes.

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// RPFTableState is what has been read of an instance's RPF table.
type RPFTableState struct {
	Prefixes [inet.Families]int
}

// An rpfCopy is one instance's copy. The zero number stands for no table.
type rpfCopy struct {
	number   rtnl.Table
	families [inet.Families]*mrib.Table
}

// rpfTables has a lock of its own, so that a Set does not hold the reading up.
type rpfTables struct {
	changed chan struct{}

	mu     sync.Mutex
	copies map[string]rpfCopy // by VRF
}

func newRPFTables() *rpfTables {
	return &rpfTables{changed: make(chan struct{}, 1), copies: map[string]rpfCopy{}}
}

// expire asks for the tables to be read again. It does not wait.
func (t *rpfTables) expire() {
	select {
	case t.changed <- struct{}{}:
	default:
	}
}

// configureRPFTables comes before the loop has the configuration, so that a restart finds
// each route's reverse path where it was.
func (m *linkManager) configureRPFTables(config Config) {
	m.rpf.mu.Lock()
	defer m.rpf.mu.Unlock()
	for vrf := range m.rpf.copies {
		if _, stays := config.Of(vrf); !stays {
			m.readRPFTable(vrf, 0)
		}
	}
	for vrf, instance := range config.Instances {
		if instance.RPFTable != m.rpf.copies[vrf].number {
			m.readRPFTable(vrf, instance.RPFTable)
		}
	}
}

// followRPFTables reads the tables after each change, until ctx ends.
func (m *linkManager) followRPFTables(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-m.rpf.changed:
		}
		routes := m.readRPFTables()
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(leastPause + time.Duration(routes)*pausePerRoute):
		}
	}
}

// readRPFTables returns about how many routes it has read.
func (m *linkManager) readRPFTables() (routes int) {
	m.rpf.mu.Lock()
	defer m.rpf.mu.Unlock()
	for _, vrf := range slices.Sorted(maps.Keys(m.rpf.copies)) {
		routes += m.readRPFTable(vrf, m.rpf.copies[vrf].number)
	}
	return routes
}

// readRPFTable needs the lock. If a family cannot be read, its last copy of that table goes on.
func (m *linkManager) readRPFTable(vrf string, number rtnl.Table) (routes int) {
	old := m.rpf.copies[vrf]
	next := rpfCopy{number: number}
	changed := number != old.number
	for f := range inet.Families {
		if number != old.number {
			m.faults.Report(fault.ReadRoutes, rpfSubject(old.number, f), nil)
		}
		table, err := readRPFFamily(number, f, old.families[f])
		m.faults.Report(fault.ReadRoutes, rpfSubject(number, f), err)
		routes += table.Len()
		if err != nil {
			routes += rtnl.MaxWholeTable
		}
		if number == old.number && (err != nil || !table.Changed()) {
			table = old.families[f]
		}
		next.families[f] = table
		changed = changed || table != old.families[f]
	}
	m.rpf.copies[vrf] = next
	if number == 0 {
		delete(m.rpf.copies, vrf)
	}
	if changed {
		_ = m.loop.do(func() { m.loop.setRPFTable(vrf, next) })
	}
	return routes
}

// readRPFFamily gives an empty table for no number, and with an error.
func readRPFFamily(number rtnl.Table, f inet.Family, previous *mrib.Table) (*mrib.Table, error) {
	if number == 0 {
		return mrib.NewTable(nil, previous), nil
	}
	routes, err := number.Read(f)
	return mrib.NewTable(routes, previous), err
}

func rpfSubject(number rtnl.Table, f inet.Family) string {
	return fmt.Sprintf("table %d, %v", number, f)
}

// setRPFTable takes the copy that follows an instance's last. The instance may be yet to come.
func (l *loop) setRPFTable(vrf string, next rpfCopy) {
	if in := l.instances.byName[vrf]; in != nil {
		for f, table := range next.families {
			if table != l.rpfTables[vrf].families[f] {
				l.instances.wake(in).planes[f].SetRPFTable(table)
			}
		}
	}
	change := engine.Change[struct{}, RPFTableState]{}
	if next.number == 0 {
		delete(l.rpfTables, vrf)
	} else {
		l.rpfTables[vrf] = next
		change.State = &RPFTableState{Prefixes: [...]int{next.families[inet.IPv4].Len(), next.families[inet.IPv6].Len()}}
	}
	l.publish(Report{VRF: vrf, RPFTable: []engine.Change[struct{}, RPFTableState]{change}})
}

// giveRPFTable is for a new instance.
func (l *loop) giveRPFTable(in *instance) {
	for f, table := range l.rpfTables[in.vrf].families {
		if table != nil {
			in.planes[f].SetRPFTable(table)
		}
	}
}
