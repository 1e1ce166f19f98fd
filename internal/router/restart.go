package router

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Starting from what an earlier daemon left, and leaving enough for the next.

// ErrRestart leaves the dataplane forwarding, when it is the cause that ends [Router.Run]'s context.
var ErrRestart = errors.New("the daemon is to be restarted")

const (
	// renewal is the period of the dataplane's lease. It is also longer than any packet
	// stays in a program or a queue of the earlier daemon's.
	renewal  = time.Second
	leaseKey = "lease"
)

// stage is how far the router has come in taking over the kernel.
type stage uint8

const (
	watching stage = iota // until the first configuration is in force
	draining              // what an earlier daemon has queued
	settled
)

func (r *Router) inherit(runDir string) {
	var err error
	r.footprint, err = loadFootprint(runDir)
	if err != nil {
		r.warn("cannot take over from the last daemon", logging.Because(err))
	}
	r.inherited = r.footprint.found
	r.settings.Inherit(r.footprint.Settings)
	for f := range inet.Families {
		var key []byte
		r.recorders[f] = control.NewRecorder(func(name, value []byte) {
			key = append(append(append(key[:0], f.String()...), ' '), name...)
			r.journal.Put(key, value)
		})
	}
}

// notePrograms keeps an earlier daemon's too, until they are gone.
func (r *Router) notePrograms(ids []forward.ProgramID) error {
	r.programs, r.footprint.Programs = ids, slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.footprint.Programs, ids))))
	return r.saveFootprint()
}

// restore follows the first configuration, unless the dataplane has lapsed.
func (r *Router) restore() {
	if !r.inherited {
		return
	}
	memos := [inet.Families]*control.Memo{control.NewMemo(), control.NewMemo()}
	var lease uint64
	err := journal.Read(r.journalName, func(key string, value []byte) (err error) {
		family, name, _ := strings.Cut(key, " ")
		for f := range inet.Families {
			if family == f.String() {
				return memos[f].Read(f, name, value)
			}
		}
		if key == leaseKey {
			lease, err = strconv.ParseUint(string(value), 10, 64)
		}
		return err
	})
	switch {
	case err != nil:
		r.warn("starting afresh, without what the last daemon knew", logging.Because(err))
	case lease < monotonic.FromNow(0):
		r.log.Info("starting afresh, since the hold time has passed")
	default:
		r.log.Info("going on from the last daemon")
		r.restored = r.now()
		for f, plane := range r.planes {
			plane.Restore(r.restored, memos[f])
		}
	}
}

// takeOver comes between the first routes and the first packets that we send.
func (r *Router) takeOver() {
	r.stage = draining
	if err := errors.Join(r.renew(), r.forwarder.TakeOver(rtnl.Devices(r.links))); err != nil {
		r.warn("cannot take over from the last daemon", logging.Because(err))
	} else {
		r.footprint.Programs = r.programs
	}
	r.renewal.Reset(renewal)
	if r.restored != 0 {
		for _, plane := range r.planes {
			plane.Postpone(r.now().Sub(r.restored))
		}
	}
}

func (r *Router) renew() error {
	lease := r.config.HoldTime + renewal
	until := monotonic.FromNow(lease)
	err := r.forwarder.Renew(lease)
	r.journal.Put([]byte(leaseKey), strconv.AppendUint(nil, until, 10))
	return err
}

// tick runs once per renewal.
func (r *Router) tick() {
	if r.stage == draining {
		r.sweep()
	}
	if r.stage == settled {
		r.report(r.renew())
	}
}

// sweep removes what only the earlier daemon had use for.
func (r *Router) sweep() {
	r.stage = settled
	if r.inherited {
		r.report(r.forwarder.Settle(rtnl.Devices(r.links)))
	} else {
		r.report(r.forwarder.Settle(nil))
	}
	for index := range r.footprint.AllMulticast {
		if _, ours := r.names[index]; !ours {
			r.report(r.footprint.setAllMulticast(index, false))
		}
	}
	r.report(r.saveFootprint())
}

func (r *Router) saveFootprint() error {
	r.footprint.Settings = r.settings.Owned()
	return r.footprint.save()
}

func (r *Router) noteFailure(err error) {
	if err != nil {
		r.log.Error("cannot keep notes, so the next restart will start afresh", slog.String("error", err.Error()))
	}
}

// stop withdraws only if it was asked to. After a failure, too, the streams go on.
func (r *Router) stop(cause error) error {
	// A control plane that is told to withdraw ends its records of usage.
	var last Report
	withdrawing := errors.Is(cause, context.Canceled)
	for f, plane := range r.planes {
		plane.Configure(r.now(), control.Config{})
		out := plane.Flush(r.now())
		last.Families[f].Usage = out.Usage
		if withdrawing {
			r.sendAll(out.Packets)
		}
	}
	r.publish(last)
	switch {
	case withdrawing, r.stage == watching && !r.inherited:
		return r.withdraw()
	case r.stage == watching:
		return r.forwarder.Detach()
	}
	if r.stage == draining {
		r.sweep()
	}
	return nil
}

// withdraw leaves nothing in the kernel, of ours or of an earlier daemon's.
func (r *Router) withdraw() error {
	if r.stage == watching {
		r.takeOver()
	}
	r.names = nil
	r.sweep()
	r.withdrawn = true
	err := r.aggregates.Configure(nil, func() error { return nil })
	links, listing := rtnl.Links() // the aggregates are gone
	return errors.Join(err, listing, r.forwarder.SetQueues(nil, rtnl.Devices(links)), r.settings.Withdraw(links), r.forwarder.Detach(), r.footprint.file.Remove())
}
