package router

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A checkpoint keeps the control planes' state in a journal, for the next daemon. A
// record's key is an address family followed by a [control.Recorder]'s key. In a VRF, the word
// "vrf" and its name come first. One more record says when the dataplane's lease ends.
type checkpoint struct {
	log     *logging.Log
	name    string
	journal *journal.Journal
	lease   uint64
	rewrite *rewrite     // nil unless the journal is being written afresh
	ahead   chan reading // nil until the earlier journal is being read
}

const leaseKey = "lease"

func newCheckpoint(runDir string, log *logging.Log, faults *fault.Board) *checkpoint {
	name := filepath.Join(runDir, "journal")
	c := &checkpoint{log: log, name: name, journal: journal.New(name)}
	c.journal.Report = func(err error) { faults.Report(fault.Journal, name, err) }
	return c
}

// recorders write one instance's records.
type recorders [inet.Families]*control.Recorder

const vrfWord = "vrf "

func (c *checkpoint) recordersOf(vrf string) (r recorders) {
	for f := range inet.Families {
		prefix := f.String() + " "
		if vrf != "" {
			prefix = vrfWord + vrf + " " + prefix
		}
		buffer := []byte(prefix)
		r[f] = control.NewRecorder(func(key, value []byte) {
			buffer = append(buffer[:len(prefix)], key...)
			c.journal.Put(buffer, value)
		})
	}
	return r
}

// memos are the earlier daemon's state, by VRF and family.
type memos map[string][]*control.Memo

// read reports whether a record is a control plane's.
func (m memos) read(key string, value []byte) (is bool, err error) {
	vrf := ""
	if rest, inVRF := strings.CutPrefix(key, vrfWord); inVRF {
		vrf, key, _ = strings.Cut(rest, " ")
	}
	family, rest, _ := strings.Cut(key, " ")
	for f := range inet.Families {
		if family != f.String() {
			continue
		}
		byFamily := m[vrf]
		if byFamily == nil {
			byFamily = []*control.Memo{inet.IPv4: control.NewMemo(), inet.IPv6: control.NewMemo()}
			m[vrf] = byFamily
		}
		return true, byFamily[f].Read(f, rest, value)
	}
	return false, nil
}

// recordLease takes a time on the monotonic clock.
func (c *checkpoint) recordLease(until uint64) {
	c.lease = until
	c.journal.Put([]byte(leaseKey), strconv.AppendUint(nil, until, 10))
}

// flush writes what was recorded. The first call replaces the earlier daemon's checkpoint.
// A failure goes to the board of faults.
func (c *checkpoint) flush() { _ = c.journal.Flush() }

// run looks after the journal's files until ctx ends. The router can do without them, so it never fails.
func (c *checkpoint) run(ctx context.Context) error {
	c.journal.Run(ctx)
	return nil
}

func (c *checkpoint) remove() error { return journal.Remove(c.name) }

// A reading is what the earlier daemon's journal holds.
type reading struct {
	memos   memos
	lease   uint64
	damage  error // the first record that was left out
	failure error // why none can be used
}

func readJournal(name string) reading {
	r := reading{memos: memos{}}
	err := journal.Read(name, func(key string, value []byte) error {
		r.damage = cmp.Or(r.damage, r.add(key, value))
		return nil
	})
	if errors.Is(err, journal.ErrDamaged) {
		r.damage = cmp.Or(r.damage, err)
	} else {
		r.failure = err
	}
	if r.lease == 0 {
		r.failure = cmp.Or(r.failure, r.damage)
	}
	return r
}

func (r *reading) add(key string, value []byte) error {
	isMemo, err := r.memos.read(key, value)
	if isMemo || key != leaseKey {
		return err
	}
	until, err := strconv.ParseUint(string(value), 10, 64)
	if err == nil {
		r.lease = until
	}
	return err
}

// readAhead begins to read the journal in the background, for [checkpoint.load].
func (c *checkpoint) readAhead() {
	ahead := make(chan reading, 1)
	go func() { ahead <- readJournal(c.name) }()
	c.ahead = ahead
}

// load returns the earlier daemon's state. It returns nil if that cannot be
// read, or if the dataplane has stopped forwarding since. It leaves out damaged records,
// which the engines learn again as they would at a fresh start. Call it only once.
func (c *checkpoint) load() memos {
	if c.ahead == nil {
		c.readAhead()
	}
	r := <-c.ahead
	if r.failure != nil {
		warn(c.log, "starting afresh, without what the last daemon knew", logging.Because(r.failure))
		return nil
	}
	if r.damage != nil {
		warn(c.log, "leaving out the damaged records of the journal", logging.Because(r.damage))
	}
	if r.lease < monotonic.FromNow(0) {
		c.log.Info("starting afresh, since the hold time has passed")
		return nil
	}
	c.log.Info("going on from the last daemon")
	return r.memos
}
