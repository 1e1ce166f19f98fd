// Package running holds the running configuration, and makes each change to it a
// transaction over the disk, the kernel and the router.
//
// A change is converted and checked, and written beside the saved file. The router then
// applies it, and has the file renamed into place just before the steps that it cannot
// undo. A change may also be a confirmed commit, which is rolled back unless a client
// confirms it in time.
//
// A start is different, since the router must come up if it possibly can. It prefers a
// changed file to the saved configuration, but takes whichever works (start.go). It leaves
// out what the kernel refuses of a saved one (omit.go), and does not wait for the disk
// (save.go). Each of these shows as a fault, and [Config.Retry] makes up for the last two.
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
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/state"
)

// Options are what a [Config] works with.
type Options struct {
	StateDir string
	Store    *state.Store
	Log      *logging.Log
	Faults   *fault.Board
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
	omitted  []omission  // the parts of current that are not in force
	backlog  backlog
}

// New returns a Config on which [Config.Start] must be called first.
func New(o Options) *Config { return &Config{options: o} }

// Close stops the rollback timer. A pending commit stays saved, for the next start.
func (c *Config) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopTimer()
}

// LoadFile replaces the configuration with that of a file, even one that has not changed,
// since that is how an operator undoes Sets. A failure stays a fault until the next call.
func (c *Config) LoadFile(name string) error {
	file, err := config.ReadFile(name)
	if err == nil {
		err = c.load(file)
	}
	c.options.Faults.Report(fault.ConfigurationFile, name, err)
	return err
}

func (c *Config) load(file *config.File) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	next := changedFile(file, nil)
	if next == nil {
		c.options.Log.Info("the configuration file has no settings, so nothing changes", "file", file.Name)
		c.noteUnchanged(file)
		return nil
	}
	if err := c.checkNonePending(); err != nil {
		return err
	}
	if err := c.replace(*next); err != nil {
		return tree.Locate(file.Name, err)
	}
	c.options.Log.Info("loaded the configuration file again", "file", file.Name)
	return nil
}

// changedFile returns a file's configuration, or nil if the file has no new settings.
// old may be nil.
func changedFile(file *config.File, old *config.Saved) *config.Saved {
	if file.Tree == nil {
		return nil
	}
	fingerprint := file.Fingerprint()
	if old != nil && fingerprint.SameSettings(old.File) {
		return nil
	}
	return &config.Saved{Tree: file.Tree, File: fingerprint}
}

// noteUnchanged stores the fingerprint of a file that has no new settings. The first
// release stored only the digest of the text, and after a downgrade it reads only that.
func (c *Config) noteUnchanged(file *config.File) {
	fingerprint := file.Fingerprint()
	if file.Tree == nil { // the settings may come back
		fingerprint.Settings = c.current.File.Settings
	}
	if fingerprint != c.current.File {
		c.current.File = fingerprint
		c.saveWhenPossible()
	}
}

// Set applies the edits of a request. If commit is not nil, they await confirmation.
func (c *Config) Set(request *gnmi.SetRequest, commit *gnmi_ext.Commit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.checkNonePending()
	if err != nil {
		return err
	}
	next := config.Saved{File: c.current.File}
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
	if replacesAll(request) {
		return c.replace(next)
	}
	return c.saveAndApply(next)
}

// replacesAll reports whether a request replaces or deletes the root.
func replacesAll(request *gnmi.SetRequest) bool {
	return slices.ContainsFunc(tree.Operations(request), func(op *gnmi.UpdateResult) bool {
		selection, _ := tree.Resolve(request.GetPrefix(), op.GetPath())
		return op.GetOp() != gnmi.UpdateResult_UPDATE && selection.IsAll()
	})
}

// Retry tries again what a start left undone. It does nothing if there is no such work.
func (c *Config) Retry() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.backlog.unsaved {
		c.saveWhenPossible()
	}
	c.retryOmitted()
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
	p, err := c.plan(next, c.stillOmitted(next.Tree))
	if err != nil {
		return err
	}
	if err := c.saveBacklog(); err != nil {
		return err
	}
	draft, err := next.Prepare(c.options.StateDir)
	if err != nil {
		return err
	}
	defer draft.Discard()

	committed := false
	err = c.configure(p, func() error {
		committed = true
		return draft.Commit()
	})
	if err == nil {
		c.acceptDamage()
	} else if committed { // the kernel refused one of the last steps, so the old file must be put back
		c.saveWhenPossible()
	}
	return err
}

// apply runs a configuration, but for some parts, without writing to the disk.
func (c *Config) apply(next config.Saved, omitted []omission) error {
	p, err := c.plan(next, omitted)
	if err != nil {
		return err
	}
	return c.configure(p, func() error { return nil })
}

// A plan is a configuration that has passed every check but the kernel's.
type plan struct {
	next     config.Saved
	omitted  []omission
	settings config.Settings // without the omitted parts
}

func (c *Config) plan(next config.Saved, omitted []omission) (plan, error) {
	settings, err := config.Convert(next.Tree)
	inForce := next.Tree
	if err == nil && len(omitted) > 0 {
		inForce = without(next.Tree, omitted)
		settings, err = config.Convert(inForce)
	}
	if err == nil {
		err = c.options.Store.CheckTypes(inForce, settings.Aggregates)
	}
	return plan{next: next, omitted: omitted, settings: settings}, err
}

func (c *Config) configure(p plan, commit func() error) error {
	err := c.options.Configure(p.settings, commit)
	if refusal, refused := errors.AsType[*rtnl.LinkError](err); refused {
		return interfaceAt(refusal.Name).Errorf("%w", refusal.Err)
	}
	if err != nil {
		return err
	}
	c.setCurrent(p.next)
	c.setOmitted(p.omitted)
	c.options.Store.SetConfig(p.next.Tree)
	return nil
}
