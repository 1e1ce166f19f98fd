package running

// This file is gNMI's commit-confirmed extension. At most one commit is pending. It is
// saved with the configuration from before it, so that a restart does not lose its deadline.

import (
	"cmp"
	"errors"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/server/internal/config"
)

const (
	defaultRollbackDuration = 10 * time.Minute // gnmic sends zero when it is given none
	maxRollbackDuration     = 365 * 24 * time.Hour
	maxCommitID             = 256
	rollbackRetry           = 10 * time.Second
)

func (c *Config) checkNonePending() error {
	if p := c.current.Pending; p != nil {
		return status.Errorf(codes.FailedPrecondition, "the commit %q awaits confirmation until %s; confirm or cancel it first", p.ID, p.Deadline.Format(time.RFC3339))
	}
	return nil
}

func (c *Config) beginCommit(commit *gnmi_ext.Commit) (*config.PendingCommit, error) {
	duration := cmp.Or(commit.GetCommit().GetRollbackDuration().AsDuration(), defaultRollbackDuration)
	return withDeadline(config.PendingCommit{ID: commit.GetId(), Before: c.current.Tree}, duration)
}

// withDeadline returns a copy of a commit that expires after a duration from now.
func withDeadline(p config.PendingCommit, duration time.Duration) (*config.PendingCommit, error) {
	if duration <= 0 || duration > maxRollbackDuration || len(p.ID) > maxCommitID {
		return nil, status.Errorf(codes.InvalidArgument, "a commit's rollback duration is above zero and up to a year, and its id up to %d octets", maxCommitID)
	}
	p.Duration = duration
	p.Deadline = time.Now().Add(duration)
	return &p, nil
}

// Decide confirms or cancels the pending commit, or gives it a new rollback duration.
func (c *Config) Decide(commit *gnmi_ext.Commit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	next := c.current
	switch {
	case commit.GetAction() == nil:
		return status.Error(codes.InvalidArgument, "a commit needs an action")
	case next.Pending == nil:
		return status.Error(codes.FailedPrecondition, "no commit awaits confirmation")
	case next.Pending.ID != commit.GetId():
		return status.Errorf(codes.InvalidArgument, "the commit that awaits confirmation is %q", next.Pending.ID)
	case commit.GetCancel() != nil:
		return c.saveAndApply(next.RolledBack())
	case commit.GetConfirm() != nil:
		next.Pending = nil
	default:
		prolonged, err := withDeadline(*next.Pending, commit.GetSetRollbackDuration().GetRollbackDuration().AsDuration())
		if err != nil {
			return err
		}
		next.Pending = prolonged
	}
	if err := c.saveBacklog(); err != nil {
		return err
	}
	if err := next.Save(c.options.StateDir); err != nil {
		return err
	}
	c.setCurrent(next)
	return nil
}

// setCurrent records what now runs, and starts the timer of its pending commit.
func (c *Config) setCurrent(next config.Saved) {
	c.current = next
	c.stopTimer()
	if p := next.Pending; p != nil {
		wait := min(time.Until(p.Deadline), p.Duration) // the clock may have been set back
		c.rollback = time.AfterFunc(wait, func() { c.onDeadline(p) })
	}
}

func (c *Config) stopTimer() {
	if c.rollback != nil {
		c.rollback.Stop()
	}
}

func (c *Config) onDeadline(p *config.PendingCommit) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current.Pending != p {
		return
	}
	before := c.current.RolledBack()
	err := c.apply(before, c.stillOmitted(before.Tree))
	if err == nil {
		c.noteRollback(p)
	} else if !errors.Is(err, router.ErrStopped) {
		c.options.Log.Error("cannot roll back, and will try again", "commit", p.ID, "error", err.Error())
		c.rollback.Reset(rollbackRetry)
	}
}

// noteRollback follows the return from an expired commit. A rollback does not wait for a
// full disk, since the next start would find the saved commit expired as well.
func (c *Config) noteRollback(expired *config.PendingCommit) {
	c.options.Log.Warn("rolled back, since no confirmation came", "commit", expired.ID)
	c.saveWhenPossible()
}
