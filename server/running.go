package server

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/state"
)

// running is the running configuration. Each change to it is a transaction
// over the disk, the kernel and the router.
type running struct {
	dir       string
	configure func(config router.Config, commit func() error) error
	store     *state.Store
	log       *logging.Log

	mu       sync.Mutex
	saved    config.Saved
	rollback *time.Timer
	masters  masters
}

// An initial configuration is what to start with.
type initial struct {
	config.Saved

	unsaved bool
}

// chooseConfig prefers the saved configuration, unless the file has changed since it
// was last loaded.
func chooseConfig(file, dir string, log *logging.Log) (initial, error) {
	saved, err := config.Load(dir)
	if err != nil {
		return initial{}, err
	}
	if file != "" {
		text, err := tree.ReadFile(file)
		if err != nil {
			return initial{}, err
		}
		if saved == nil || saved.FileDigest != config.Digest(text) {
			log.Info("starting with the configuration file, which is new or has changed", "file", file)
			next, err := readFile(file)
			return initial{next, true}, err
		}
	}
	if saved == nil {
		log.Info("starting with no configuration")
		return initial{Saved: config.Saved{Tree: tree.NewRoot()}}, nil
	}
	log.Info("starting with the saved configuration", "state-dir", dir)
	return initial{Saved: *saved}, nil
}

func readFile(name string) (config.Saved, error) {
	file, err := config.ReadFile(name)
	if err != nil {
		return config.Saved{}, err
	}
	return config.Saved{Tree: file.Tree, FileDigest: config.Digest(file.Text)}, nil
}

// start writes only what is new, so that a full disk does not keep the router down.
func (r *running) start(first initial) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if first.unsaved {
		return r.apply(first.Saved)
	}
	t := first.Trial
	if t == nil || time.Now().Before(t.Deadline) {
		return r.resume(first.Saved)
	}
	err := r.resume(first.RolledBack())
	if err == nil {
		r.noteRollback(t)
	}
	return err
}

func (r *running) replace(next config.Saved) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkNoTrial(); err != nil {
		return err
	}
	return r.apply(next)
}

// apply saves a configuration as it comes into force.
func (r *running) apply(next config.Saved) error {
	settings, err := r.convert(next)
	if err != nil {
		return err
	}
	pending, err := next.Prepare(r.dir)
	if err != nil {
		return err
	}
	defer pending.Discard()

	committed := false
	err = r.enforce(next, settings, func() error {
		committed = true
		return pending.Commit()
	})
	if err != nil && committed && r.saved.Tree != nil { // the kernel refused something even so
		err = errors.Join(err, r.saved.Save(r.dir))
	}
	return err
}

// resume brings into force what the disk says already.
func (r *running) resume(next config.Saved) error {
	settings, err := r.convert(next)
	if err != nil {
		return err
	}
	return r.enforce(next, settings, func() error { return nil })
}

func (r *running) convert(next config.Saved) (router.Config, error) {
	settings, err := config.Convert(next.Tree)
	if err == nil {
		err = r.store.CheckTypes(next.Tree, settings.Aggregates)
	}
	return settings, err
}

func (r *running) enforce(next config.Saved, settings router.Config, commit func() error) error {
	err := r.configure(settings, commit)
	if refusal, refused := errors.AsType[*rtnl.LinkError](err); refused {
		return tree.At("interfaces/interface", refusal.Name).Errorf("%w", refusal.Err)
	} else if err != nil {
		return err
	}
	r.adopt(next)
	r.log.SetLevels(settings.LogLevels)
	r.store.SetConfig(next.Tree)
	return nil
}

// hasEntryOf reports whether the list entry that holds a leaf is configured.
func (r *running) hasEntryOf(leaf tree.Path) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for n, step := range slices.Backward(leaf) {
		if step.Schema.Kind == tree.List {
			return r.saved.Tree.Find(leaf[:n+1]...) != nil
		}
	}
	return true
}
