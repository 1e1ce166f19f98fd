// Package running holds the running configuration, and makes each change to it a
// transaction over the disk, the kernel and the router.
//
// A change is converted and checked, and written beside the saved file. The router then
// applies it, and has the file renamed into place just before the steps that it cannot
// undo. A change may also be a confirmed commit, which is rolled back unless a client
// confirms it in time.
package running

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/state"
)

// Options are what a [Config] works with.
type Options struct {
	StateDir string
	Store    *state.Store
	Log      *logging.Log
	// Configure applies settings wholly or not at all. It calls commit when only the
	// steps that cannot be undone are left, and gives up if that fails.
	Configure func(settings config.Settings, commit func() error) error
}

// Config is the running configuration. It is safe for concurrent use.
type Config struct {
	options Options

	mu       sync.Mutex // the unexported methods need it held, but for onDeadline
	current  config.Saved
	rollback *time.Timer // of the pending commit
}

// New returns a Config on which [Config.Start] must be called first.
func New(o Options) *Config { return &Config{options: o} }

// Close stops the rollback timer. A pending commit stays saved, for the next start.
func (c *Config) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopTimer()
}

// LoadFile replaces the configuration with that of a file.
func (c *Config) LoadFile(name string) error {
	next, err := readFile(name)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkNonePending(); err != nil {
		return err
	}
	return c.saveAndApply(next)
}

// Set applies the edits of a request. If commit is not nil, they await confirmation.
func (c *Config) Set(request *gnmi.SetRequest, commit *gnmi_ext.Commit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.checkNonePending()
	if err != nil {
		return err
	}
	next := config.Saved{FileDigest: c.current.FileDigest}
	if commit != nil {
		next.Pending, err = c.beginCommit(commit)
		if err != nil {
			return err
		}
	}
	next.Tree, err = c.current.Tree.Edited(request)
	if err != nil {
		return err
	}
	return c.saveAndApply(next)
}

// HasEntryOf reports whether the innermost list entry above a leaf is configured.
// It is true for a leaf that is in no list.
func (c *Config) HasEntryOf(leaf tree.Path) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n, step := range slices.Backward(leaf) {
		if step.Schema.Kind == tree.List {
			return c.current.Tree.Find(leaf[:n+1]...) != nil
		}
	}
	return true
}

// saveAndApply makes a configuration both the saved and the running one, or neither.
func (c *Config) saveAndApply(next config.Saved) error {
	settings, err := c.convert(next)
	if err != nil {
		return err
	}
	draft, err := next.Prepare(c.options.StateDir)
	if err != nil {
		return err
	}
	defer draft.Discard()

	committed := false
	err = c.configure(next, settings, func() error {
		committed = true
		return draft.Commit()
	})
	// If the kernel refused one of the last steps, the old file must be put back.
	if err != nil && committed && c.current.Tree != nil {
		err = errors.Join(err, c.current.Save(c.options.StateDir))
	}
	return err
}

// apply runs a configuration without writing to the disk.
func (c *Config) apply(next config.Saved) error {
	settings, err := c.convert(next)
	if err != nil {
		return err
	}
	return c.configure(next, settings, func() error { return nil })
}

func (c *Config) convert(next config.Saved) (config.Settings, error) {
	settings, err := config.Convert(next.Tree)
	if err != nil {
		return config.Settings{}, err
	}
	return settings, c.options.Store.CheckTypes(next.Tree, settings.Aggregates)
}

func (c *Config) configure(next config.Saved, settings config.Settings, commit func() error) error {
	err := c.options.Configure(settings, commit)
	if refusal, refused := errors.AsType[*rtnl.LinkError](err); refused {
		return tree.At("interfaces/interface", refusal.Name).Errorf("%w", refusal.Err)
	}
	if err != nil {
		return err
	}
	c.setCurrent(next)
	c.options.Store.SetConfig(next.Tree)
	return nil
}
