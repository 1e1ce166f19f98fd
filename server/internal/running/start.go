package running

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/router/aggregate"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/server/internal/config"
)

// Initial is what a start has found on the disk. The zero value is no configuration.
type Initial struct {
	saved      *config.Saved    // nil if there is none, or if it is unreadable
	damage     error            // why it is unreadable
	aggregates aggregate.Config // of the saved configuration

	fileName string
	file     *config.File  // nil if there is none, or if it has a mistake
	mistake  error         // in the file
	changed  *config.Saved // the file's configuration, if its settings are new
}

// Read reads the saved configuration and the file, whose name may be empty. It fails if
// there is a mistake in one, and the other cannot take its place.
func Read(fileName, stateDir string) (Initial, error) {
	first := Initial{fileName: fileName}
	first.saved, first.damage = config.Load(stateDir)
	if first.saved != nil {
		// One that has been edited by hand may break a rule that no Set could.
		settings, err := config.Convert(first.saved.Tree)
		first.aggregates = settings.Aggregates
		if err != nil {
			first.saved = nil
			first.damage = fmt.Errorf("%s: %w", config.SavedPath(stateDir), err)
		}
	}
	if fileName != "" {
		first.file, first.mistake = config.ReadFile(fileName)
	}
	if first.file != nil {
		first.changed = changedFile(first.file, first.saved)
	}
	if first.saved == nil && first.changed == nil {
		return first, first.failure()
	}
	return first, nil
}

// failure returns what is wrong with the two files, if anything.
func (i Initial) failure() error {
	if i.damage == nil {
		return i.mistake
	}
	return errors.Join(i.mistake, fmt.Errorf("the saved configuration is left as it is; mend it or move it away: %w", i.damage))
}

// Start applies the first configuration: that of a changed file, or else the saved one.
func (c *Config) Start(first Initial) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	log := c.options.Log
	if first.changed != nil {
		log.Info("starting with the configuration file, which is new or has changed", "file", first.fileName)
		err := c.startWithFile(first)
		if err == nil || errors.Is(err, router.ErrStopped) {
			return err
		}
		first.mistake = tree.Locate(first.fileName, err)
	}
	if first.saved == nil {
		if err := first.failure(); err != nil {
			return err
		}
		log.Info("starting with no configuration")
		empty := config.Saved{Tree: tree.NewRoot()}
		if first.file != nil {
			empty.File = first.file.Fingerprint()
		}
		return c.apply(empty, nil)
	}

	c.options.Faults.Report(fault.ConfigurationFile, first.fileName, first.mistake)
	log.Info("starting with the saved configuration", "state-dir", c.options.StateDir)
	if err := c.startWithSaved(*first.saved); err != nil {
		return errors.Join(first.mistake, err)
	}
	if first.file != nil && first.mistake == nil {
		c.noteUnchanged(first.file)
	}
	return nil
}

// startWithFile applies the file wholly or not at all, and then writes to the disk.
func (c *Config) startWithFile(first Initial) error {
	p, err := c.plan(*first.changed, nil)
	if err != nil {
		return err
	}
	// The router changes the aggregates of its first configuration at once, whatever becomes of
	// the rest. So the saved ones go first, or else a refused file would take them down.
	if len(first.aggregates) > 0 && !reflect.DeepEqual(first.aggregates, p.settings.Aggregates) {
		_ = c.apply(config.Saved{Tree: first.saved.Tree}, nil) // the file may mend what is wrong with it
	}
	if err := c.configure(p, func() error { return nil }); err != nil {
		return err
	}
	keep := func(old *tree.Node) {
		if isLost(old, first.changed.Tree) {
			c.backlog.replaced = append(c.backlog.replaced, old)
		}
	}
	if saved := first.saved; saved != nil {
		if saved.Pending != nil {
			keep(saved.Pending.Before)
		}
		keep(saved.Tree)
	}
	c.backlog.damage = first.damage
	c.saveWhenPossible()
	return nil
}

// startWithSaved rolls back a commit that has expired.
func (c *Config) startWithSaved(saved config.Saved) error {
	if saved.Pending == nil || time.Now().Before(saved.Pending.Deadline) {
		return c.applyWhatWorks(saved)
	}
	if err := c.applyWhatWorks(saved.RolledBack()); err != nil {
		return err
	}
	c.noteRollback(saved.Pending)
	return nil
}
