package router

// This file is how the checkpoint is written afresh after its journal was lost. Each turn
// adds a slice of the control planes' state, among that turn's own changes.

import (
	"iter"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
)

// A rewrite is one pass over the control planes. It is a coroutine, so it runs only within
// a call of nextSlice.
type rewrite struct {
	nextSlice func() (_ struct{}, more bool)
	abandon   func()
}

func (c *checkpoint) newRewrite(instances *instanceTable) *rewrite {
	next, stop := iter.Pull(func(endSlice func(struct{}) bool) {
		steps := 0
		step := func() bool {
			steps++
			return steps%timer.Burst != 0 || endSlice(struct{}{})
		}
		for _, in := range slices.Clone(instances.all) { // one that comes later records everything anyway
			for f, plane := range in.planes {
				if !in.recorders[f].Rewrite(plane, step) {
					return
				}
			}
		}
		c.recordLease(c.lease)
		c.journal.Complete()
	})
	return &rewrite{nextSlice: next, abandon: stop}
}

// rewriting reports whether [checkpoint.rewriteSlice] has more to do.
func (c *checkpoint) rewriting() bool { return c.rewrite != nil }

// rewriteSlice follows the recording of a turn's output. It does nothing while the journal is whole.
func (c *checkpoint) rewriteSlice(instances *instanceTable) {
	if c.rewriting() && !c.journal.Restarting() { // it has failed again
		c.endRewrite()
	}
	if !c.rewriting() && c.journal.Restart() {
		c.rewrite = c.newRewrite(instances)
	}
	if !c.rewriting() {
		return
	}
	if _, more := c.rewrite.nextSlice(); !more {
		c.endRewrite()
	}
}

func (c *checkpoint) endRewrite() {
	if c.rewriting() {
		c.rewrite.abandon()
		c.rewrite = nil
	}
}

// finish makes a last attempt to leave the next daemon a whole journal.
func (c *checkpoint) finish(instances *instanceTable) {
	c.journal.Mend()
	for more := true; more; more = c.rewriting() {
		c.rewriteSlice(instances)
		c.flush()
	}
}
