package running

import (
	"time"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/config"
)

// Initial is the configuration to start with.
type Initial struct {
	config.Saved

	fromFile bool // and so not yet in the state directory
}

// Choose returns the saved configuration, unless the file has changed since it was last
// loaded. The file's name may be empty.
func Choose(file, stateDir string, log *logging.Log) (Initial, error) {
	saved, err := config.Load(stateDir)
	if err != nil {
		return Initial{}, err
	}
	if file != "" {
		text, err := tree.ReadFile(file)
		if err != nil {
			return Initial{}, err
		}
		if saved == nil || saved.FileDigest != config.Digest(text) {
			log.Info("starting with the configuration file, which is new or has changed", "file", file)
			next, err := readFile(file)
			return Initial{Saved: next, fromFile: true}, err
		}
	}
	if saved == nil {
		log.Info("starting with no configuration")
		return Initial{Saved: config.Saved{Tree: tree.NewRoot()}}, nil
	}
	log.Info("starting with the saved configuration", "state-dir", stateDir)
	return Initial{Saved: *saved}, nil
}

func readFile(name string) (config.Saved, error) {
	file, err := config.ReadFile(name)
	if err != nil {
		return config.Saved{}, err
	}
	return config.Saved{Tree: file.Tree, FileDigest: config.Digest(file.Text)}, nil
}

// Start applies the first configuration. It does not write a saved one again, so that a
// full disk does not keep the router down. A commit that has expired is rolled back.
func (c *Config) Start(first Initial) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if first.fromFile {
		return c.saveAndApply(first.Saved)
	}
	if first.Pending == nil || time.Now().Before(first.Pending.Deadline) {
		return c.apply(first.Saved)
	}
	return c.rollBack(first.Saved)
}
