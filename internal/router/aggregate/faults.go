package aggregate

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/fault"
)

// A task is a kind of work that is tried again when it fails.
type task uint8

const (
	listing task = iota
	making
	attaching
	removing
	settingCarrier
	writingTables
)

// failures holds the last error of each task that is failing, by the interface that it is for.
type failures map[failureKey]error

type failureKey struct {
	task    task
	subject string
}

// note takes a nil error for a success.
func (f failures) note(t task, subject string, err error) {
	if err == nil {
		delete(f, failureKey{t, subject})
		return
	}
	f[failureKey{t, subject}] = err
}

// forget comes before some tasks are done afresh for all interfaces.
func (f failures) forget(tasks ...task) {
	maps.DeleteFunc(f, func(key failureKey, _ error) bool { return slices.Contains(tasks, key.task) })
}

// show makes the board's faults of aggregates the same as these.
func (f failures) show(board *fault.Board) {
	bySubject := map[string]error{}
	for _, key := range slices.SortedFunc(maps.Keys(f), func(a, b failureKey) int { return cmp.Compare(a.task, b.task) }) {
		bySubject[key.subject] = errors.Join(bySubject[key.subject], f[key])
	}
	for subject, err := range bySubject {
		board.Report(fault.Aggregate, subject, err)
	}
	board.Forget(func(subject string) bool { return bySubject[subject] == nil }, fault.Aggregate)
}
