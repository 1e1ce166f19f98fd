// Package state holds what gNMI serves: the configuration, and the entries that
// the router has published. It keeps them in the engines' own compact types, and
// renders an entry as YANG only when a client asks for it.
package state

import (
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

// Dataplane has the counters, which are read when they are asked for.
type Dataplane interface {
	LinkCounters(ifindex int) (total forward.LinkCounters, counted bool)
	FastPathLink(ifindex int) (link dataplane.FastPathLink, isPort bool)
	Stats() forward.Stats
	Flooded() uint64
	Turns() router.Turns
	Hook() forward.Hook
	// Instance returns the counters of a network instance, which need not exist.
	Instance(vrf string) InstanceDataplane
}

// A Store is safe for concurrent use. However large its tables are, no reader holds
// up a writer for longer than it takes to copy [copyStep] pointers.
type Store struct {
	clock

	dataplane Dataplane

	mu         sync.Mutex
	tables     []anyTable // of the machine, and of all instances
	watches    map[*Watch]bool
	system     systemTables
	bfd        bfdTables
	faults     *rowTable[fault.Key, fault.Fault]
	alarms     *rowTable[alarm.Key, alarm.Alarm]
	instances  map[string]*instance // by VRF
	accounting accounting.Health
}

// New returns an empty store. The router's instants count from epoch.
func New(dataplane Dataplane, epoch time.Time, version string) *Store {
	s := &Store{dataplane: dataplane, clock: clock{epoch}, watches: map[*Watch]bool{}, instances: map[string]*instance{}}
	s.addSystem(version)
	s.addLACP()
	s.instance("")
	s.addBFD()
	s.addFaults()
	s.addAlarms()
	return s
}

func (s *Store) register(t anyTable) { s.tables = append(s.tables, t) }

// Publish takes in the router's changes.
func (s *Store) Publish(report router.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range report.Links {
		s.system.setLink(c.Key, c.State)
	}
	for _, c := range report.Aggregates {
		s.system.editLink(c.Key, func(l *link) { l.aggregate = c.State })
	}
	s.bfd.publish(report.BFD)
	s.instance(report.VRF).publish(&report)
}

func setAll[K comparable, V any](t *rowTable[K, V], changes []engine.Change[K, V]) {
	for _, c := range changes {
		t.set(c.Key, c.State)
	}
}

// SetConfig takes in a configuration that is now in force. The store never holds its secrets.
func (s *Store) SetConfig(root *tree.Node) {
	root = root.WithoutSecrets()
	rest := root.Clone()
	// The kernel and the daemon give the state of these, not a mirror.
	rest.Delete(tree.Selection{tree.At("interfaces"), tree.At("lacp/interfaces"), tree.At("system")})
	rest.Mirror()
	for _, in := range configuredInstances(rest) {
		addModes(rest, in)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.system.configure(root, rest)
	s.configureInstances(rest)
}

// Snapshot returns every row that the selection may reach.
func (s *Store) Snapshot(selection tree.Selection) iter.Seq[Row] {
	s.mu.Lock()
	finish := s.beginSnapshot(s.reached(selection), selection)
	s.mu.Unlock()
	return finish()
}

// Configuration returns the rows that hold configuration.
func (s *Store) Configuration() iter.Seq[Row] {
	s.mu.Lock()
	finish := s.beginSnapshot([]anyTable{s.system.config, s.system.links, s.system.lacp, s.system.daemon}, tree.All())
	s.mu.Unlock()
	return finish()
}

func (s *Store) reached(selection tree.Selection) (tables []anyTable) {
	for _, t := range s.tables {
		if t.isReachedBy(selection) {
			tables = append(tables, t)
		}
	}
	return tables
}

// A Watch gathers the rows that change.
type Watch struct {
	store     *Store
	tables    []anyTable
	ready     chan<- struct{}
	selection tree.Selection
	// forSnapshot keeps a row among the changed ones even if it has changed back.
	forSnapshot bool
}

// Watch starts a watch. It signals each change on ready, which needs a buffer
// of one, or may be nil.
func (s *Store) Watch(selection tree.Selection, ready chan<- struct{}) *Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := &Watch{store: s, tables: s.reached(selection), ready: ready, selection: selection}
	for _, t := range w.tables {
		t.watch(w)
	}
	s.watches[w] = true
	return w
}

func (w *Watch) wake() {
	select {
	case w.ready <- struct{}{}:
	default:
	}
}

// Changes returns the rows that changed since they were last returned.
func (w *Watch) Changes() iter.Seq[Row] {
	w.store.mu.Lock()
	defer w.store.mu.Unlock()
	return w.changes()
}

func (w *Watch) changes() iter.Seq[Row] {
	var parts []rows
	for _, t := range w.tables {
		parts = append(parts, t.changes(w))
	}
	w.tables = slices.DeleteFunc(w.tables, anyTable.isRetired) // their last changes are among those
	return concat(parts)
}

// Snapshot returns the changes, and all rows as they are after just those.
func (w *Watch) Snapshot() (changes, all iter.Seq[Row]) {
	w.store.mu.Lock()
	changes = w.changes()
	finish := w.store.beginSnapshot(w.tables, w.selection)
	w.store.mu.Unlock()
	return changes, finish()
}

// Stop ends the watch.
func (w *Watch) Stop() {
	w.store.mu.Lock()
	defer w.store.mu.Unlock()
	for _, t := range w.tables {
		t.unwatch(w)
	}
	delete(w.store.watches, w)
}
