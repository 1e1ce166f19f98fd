package router

import (
	"context"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A checkpoint keeps the control planes' state in a journal, for the next daemon. A
// record's key is an address family followed by a [control.Recorder]'s key. One more
// record says when the dataplane's lease ends.
type checkpoint struct {
	log       *logging.Log
	name      string
	journal   *journal.Journal
	recorders [inet.Families]*control.Recorder
}

const leaseKey = "lease"

func newCheckpoint(runDir string, log *logging.Log) *checkpoint {
	name := filepath.Join(runDir, "journal")
	c := &checkpoint{log: log, name: name, journal: journal.New(name)}
	for f := range inet.Families {
		prefix := f.String() + " "
		buffer := []byte(prefix)
		c.recorders[f] = control.NewRecorder(func(key, value []byte) {
			buffer = append(buffer[:len(prefix)], key...)
			c.journal.Put(buffer, value)
		})
	}
	return c
}

func (c *checkpoint) record(f inet.Family, out *control.Output) { c.recorders[f].Write(out) }

// recordLease takes a time on the monotonic clock.
func (c *checkpoint) recordLease(until uint64) {
	c.journal.Put([]byte(leaseKey), strconv.AppendUint(nil, until, 10))
}

// flush writes what was recorded. The first call replaces the earlier daemon's checkpoint.
func (c *checkpoint) flush() { c.logFailure(c.journal.Flush()) }

// run compacts the journal until ctx ends. The router can do without it, so it never fails.
func (c *checkpoint) run(ctx context.Context) error {
	c.logFailure(c.journal.Run(ctx))
	return nil
}

func (c *checkpoint) logFailure(err error) {
	if err != nil {
		c.log.Error("cannot write the journal, so the next restart will start afresh", logging.Because(err))
	}
}

func (c *checkpoint) remove() error { return journal.Remove(c.name) }

// load returns the earlier daemon's state, by family. It returns nil if that cannot be
// read, or if the dataplane has stopped forwarding since.
func (c *checkpoint) load() []*control.Memo {
	memos := []*control.Memo{inet.IPv4: control.NewMemo(), inet.IPv6: control.NewMemo()}
	var lease uint64
	err := journal.Read(c.name, func(key string, value []byte) (err error) {
		family, rest, _ := strings.Cut(key, " ")
		for f := range inet.Families {
			if family == f.String() {
				return memos[f].Read(f, rest, value)
			}
		}
		if key == leaseKey {
			lease, err = strconv.ParseUint(string(value), 10, 64)
		}
		return err
	})
	if err != nil {
		warn(c.log, "starting afresh, without what the last daemon knew", logging.Because(err))
		return nil
	}
	if lease < monotonic.FromNow(0) {
		c.log.Info("starting afresh, since the hold time has passed")
		return nil
	}
	c.log.Info("going on from the last daemon")
	return memos
}
