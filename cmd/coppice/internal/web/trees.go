package web

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	// tracers is how many channels are traced at a time, and maxTrees how many are kept.
	tracers, maxTrees = 2, 64
	// treeLife is how long a tree may be shown.
	treeLife = 15 * time.Second
)

// A treeCache traces the channels that somebody is looking at, however many look. It is safe for concurrent use.
type treeCache struct {
	routers []*router
	queue   chan inet.Channel

	mu    sync.Mutex
	trees map[inet.Channel]*tracing
}

type tracing struct {
	tree    *trace.Tree // nil before the first
	at      time.Time
	pending bool
}

func newTreeCache(routers []*router) *treeCache {
	return &treeCache{routers: routers, queue: make(chan inet.Channel, maxTrees), trees: map[inet.Channel]*tracing{}}
}

// get returns a recent tree or nil, and has a fresh one made.
func (c *treeCache) get(key inet.Channel) *trace.Tree {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.trees, func(_ inet.Channel, t *tracing) bool { return !t.pending && time.Since(t.at) > treeLife })
	t := c.trees[key]
	if t == nil && len(c.trees) == maxTrees {
		return nil
	}
	if t == nil {
		t = &tracing{}
		c.trees[key] = t
	}
	if !t.pending && time.Since(t.at) > pollPeriod/4 {
		t.pending = true
		c.queue <- key // which has room for every tree
	}
	return t.tree
}

func (c *treeCache) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case key := <-c.queue:
			tree := trace.Run(ctx, trace.Query{Channel: key, Interval: time.Second, Timeout: answerTime}, c.targets())
			c.mu.Lock()
			c.trees[key] = &tracing{tree: tree, at: time.Now()}
			c.mu.Unlock()
		}
	}
}

// targets spares a trace the wait for routers that are known not to answer.
func (c *treeCache) targets() (targets []trace.Target) {
	for _, r := range c.routers {
		t := r.Target
		if failure := r.snapshot().Failure; failure != "" {
			t.Err = errors.New(failure)
		}
		targets = append(targets, t)
	}
	return targets
}
