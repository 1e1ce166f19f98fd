package server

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

// The commit-confirmed extension: a configuration is on trial until it is confirmed.
// All of this needs the lock.

const (
	defaultTrial  = 10 * time.Minute // gnmic sends zero when it is given none
	longestTrial  = 365 * 24 * time.Hour
	maxCommitID   = 256
	rollbackRetry = 10 * time.Second
)

func (r *running) checkNoTrial() error {
	if t := r.saved.Trial; t != nil {
		return status.Errorf(codes.FailedPrecondition, "the commit %q awaits confirmation until %s; confirm or cancel it first", t.ID, t.Deadline.Format(time.RFC3339))
	}
	return nil
}

// beginTrial returns nil for a Set that is not to be confirmed.
func (r *running) beginTrial(commit *gnmi_ext.Commit) (*config.Trial, error) {
	if err := r.checkNoTrial(); err != nil || commit == nil {
		return nil, err
	}
	return newTrial(config.Trial{ID: commit.GetId(), Before: r.saved.Tree}, cmp.Or(commit.GetCommit().GetRollbackDuration().AsDuration(), defaultTrial))
}

func newTrial(t config.Trial, length time.Duration) (*config.Trial, error) {
	if length <= 0 || length > longestTrial || len(t.ID) > maxCommitID {
		return nil, status.Errorf(codes.InvalidArgument, "a commit's rollback duration is above zero and up to a year, and its id up to %d octets", maxCommitID)
	}
	t.Length, t.Deadline = length, time.Now().Add(length)
	return &t, nil
}

func (r *running) decide(commit *gnmi_ext.Commit) (err error) {
	next := r.saved
	switch {
	case commit.GetAction() == nil:
		return status.Error(codes.InvalidArgument, "a commit needs an action")
	case next.Trial == nil:
		return status.Error(codes.FailedPrecondition, "no commit awaits confirmation")
	case next.Trial.ID != commit.GetId():
		return status.Errorf(codes.InvalidArgument, "the commit that awaits confirmation is %q", next.Trial.ID)
	case commit.GetCancel() != nil:
		return r.apply(next.RolledBack())
	case commit.GetConfirm() != nil:
		next.Trial = nil
	default:
		next.Trial, err = newTrial(*next.Trial, commit.GetSetRollbackDuration().GetRollbackDuration().AsDuration())
	}
	if err == nil {
		err = next.Save(r.dir)
	}
	if err == nil {
		r.adopt(next)
	}
	return err
}

// adopt notes what is in force, and starts the wait for its confirmation.
func (r *running) adopt(next config.Saved) {
	r.saved = next
	if r.rollback != nil {
		r.rollback.Stop()
	}
	if t := next.Trial; t != nil { // the clock may have been set back since it began
		r.rollback = time.AfterFunc(min(time.Until(t.Deadline), t.Length), func() { r.rollBack(t) })
	}
}

// rollBack needs no disk: the saved trial has run out as well.
func (r *running) rollBack(t *config.Trial) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.saved.Trial != t {
		return
	}
	switch err := r.resume(r.saved.RolledBack()); {
	case errors.Is(err, router.ErrStopped):
	case err != nil:
		r.log.Error("cannot roll back, and will try again", "commit", t.ID, "error", err.Error())
		r.rollback.Reset(rollbackRetry)
	default:
		r.noteRollback(t)
	}
}

func (r *running) noteRollback(t *config.Trial) {
	r.log.Warn("rolled back, since no confirmation came", "commit", t.ID)
	if err := r.saved.Save(r.dir); err != nil {
		r.log.Warn("cannot save the rollback", "error", err.Error())
	}
}
