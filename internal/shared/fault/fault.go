// Package fault keeps the steps of the daemon's own work that have failed, so that state
// and the log can show them until they succeed.
package fault

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/shared/logging"
)

// A Step is a kind of work that can fail without ending the daemon.
type Step uint8

// The steps. The model coppice-dataplane describes each.
const (
	ListInterfaces Step = iota
	ConfigureInterface
	Attach
	Shadowed
	Queues
	JoinGroups
	InstallRoutes
	ReadRoutes
	Aggregate
	Journal
	RestartFile
	ConfigurationFile
	SaveConfiguration
	Listen
	VRFDevice
)

var messages = [...]string{
	ListInterfaces:     "cannot list the interfaces",
	ConfigureInterface: "cannot configure an interface",
	Attach:             "cannot attach to an interface",
	Shadowed:           "another program may keep packets from the dataplane",
	Queues:             "cannot set up the queues",
	JoinGroups:         "cannot join the protocols' groups",
	InstallRoutes:      "cannot update the dataplane",
	ReadRoutes:         "cannot read the routing table",
	Aggregate:          "cannot set up an aggregate",
	Journal:            "cannot write the journal, so a restart now would start afresh",
	RestartFile:        "cannot write what a restart needs",
	ConfigurationFile:  "the configuration file is not in force",
	SaveConfiguration:  "cannot save the configuration",
	Listen:             "cannot listen",
	VRFDevice:          "a network instance is idle",
}

// Message says in words that the step has failed.
func (s Step) Message() string { return messages[s] }

// A Key names a fault. Its subject is an interface, a file, an address, or empty.
type Key struct {
	Step    Step
	Subject string
}

// A Fault is the latest failure of a step.
type Fault struct {
	Cause string
	Since time.Time // the first failure
}

// A Board holds the present faults. It is safe for concurrent use, and a nil one drops all reports.
type Board struct {
	log *logging.Log

	mu      sync.Mutex
	faults  map[Key]*Fault
	publish func(Key, *Fault)
}

// NewBoard returns one that logs each change.
func NewBoard(log *logging.Log) *Board {
	return &Board{log: log, faults: map[Key]*Fault{}, publish: func(Key, *Fault) {}}
}

// Publish passes on the present faults, and then each change. Nil is a fault that has passed.
func (b *Board) Publish(publish func(Key, *Fault)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.publish = publish
	for key, f := range b.faults {
		publish(key, f)
	}
}

// Report tells how an attempt went. A nil error ends the fault.
func (b *Board) Report(step Step, subject string, err error) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	key := Key{step, subject}
	if err == nil {
		b.end(key)
		return
	}
	next := &Fault{Cause: err.Error(), Since: time.Now()}
	if old := b.faults[key]; old != nil {
		if old.Cause == next.Cause {
			return
		}
		next.Since = old.Since
	}
	b.faults[key] = next
	b.publish(key, next)
	b.log.Write(logging.Daemon, slog.LevelError, messages[step], slog.String("subject", subject), logging.Because(err))
}

// Forget ends the faults of some steps whose subjects are no longer wanted.
func (b *Board) Forget(unwanted func(subject string) bool, steps ...Step) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for key := range b.faults {
		if slices.Contains(steps, key.Step) && unwanted(key.Subject) {
			b.end(key)
		}
	}
}

func (b *Board) end(key Key) {
	if b.faults[key] == nil {
		return
	}
	delete(b.faults, key)
	b.publish(key, nil)
	b.log.Write(logging.Daemon, slog.LevelInfo, "a fault has passed", slog.String("fault", messages[key.Step]), slog.String("subject", key.Subject))
}
