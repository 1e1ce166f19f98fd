package running

// This file has the writes to the state directory that are not part of a transaction, and
// the copies of what is replaced.

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/server/internal/config"
)

// A backlog is what the state directory lacks. The saved file is not overwritten until
// what it holds has been kept.
type backlog struct {
	unsaved   bool         // the saved file is not the running configuration
	damage    error        // why the saved file is unreadable, until it has been moved away
	damagedAt string       // where it has been moved, while that is a fault
	replaced  []*tree.Node // the configurations that have no copy yet
}

// saveWhenPossible saves the running configuration, now or at a later [Config.Retry].
func (c *Config) saveWhenPossible() {
	c.backlog.unsaved = true
	_ = c.saveBacklog() // which reports the fault
}

// saveBacklog must succeed before anything else is saved.
func (c *Config) saveBacklog() error {
	if !c.backlog.unsaved {
		return nil
	}
	dir := c.options.StateDir
	err := c.keepOld()
	if err == nil {
		err = c.current.Save(dir)
	}
	c.backlog.unsaved = err != nil
	c.options.Faults.Report(fault.SaveConfiguration, config.SavedPath(dir), err)
	return err
}

// keepOld preserves what the saved file held at the start.
func (c *Config) keepOld() error {
	dir := c.options.StateDir
	b := &c.backlog
	if b.damage != nil {
		name, err := config.KeepDamaged(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		c.options.Faults.Report(fault.ConfigurationFile, name, fmt.Errorf("this saved configuration is unreadable, so the file has replaced it: %w", b.damage))
		b.damage = nil
		b.damagedAt = name
	}
	for len(b.replaced) > 0 {
		name, err := config.KeepReplaced(dir, b.replaced[0])
		if err != nil {
			return err
		}
		c.logCopy(name)
		b.replaced = b.replaced[1:]
	}
	config.RemoveOldCopies(dir)
	return nil
}

// acceptDamage ends the fault of a damaged file. Whoever makes a change has taken the
// running configuration as the right one.
func (c *Config) acceptDamage() {
	if c.backlog.damagedAt != "" {
		c.options.Faults.Report(fault.ConfigurationFile, c.backlog.damagedAt, nil)
		c.backlog.damagedAt = ""
	}
}

// replace is [Config.saveAndApply] for a whole new configuration. It keeps a copy of the old one.
func (c *Config) replace(next config.Saved) error {
	if !isLost(c.current.Tree, next.Tree) {
		return c.saveAndApply(next)
	}
	if err := c.saveBacklog(); err != nil {
		return err
	}
	name, err := config.KeepReplaced(c.options.StateDir, c.current.Tree)
	if err != nil {
		return err
	}
	if err := c.saveAndApply(next); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	c.logCopy(name)
	config.RemoveOldCopies(c.options.StateDir)
	return nil
}

func (c *Config) logCopy(name string) {
	c.options.Log.Info("kept a copy of the configuration that was replaced", "file", name)
}

// isLost reports whether replacing a configuration calls for a copy of it.
func isLost(old, next *tree.Node) bool { return len(old.Children) > 0 && !equal(old, next) }

// equal takes nil for a node that is missing.
func equal(a, b *tree.Node) bool {
	if a == nil || b == nil {
		return a == b
	}
	return bytes.Equal(a.JSON(tree.Plain), b.JSON(tree.Plain))
}
