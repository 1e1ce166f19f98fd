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
	rewrite *rewrite // nil unless the journal is being written afresh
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
		if m[vrf] == nil {
			m[vrf] = []*control.Memo{inet.IPv4: control.NewMemo(), inet.IPv6: control.NewMemo()}
		}
		return true, m[vrf][f].Read(f, rest, value)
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

// load returns the earlier daemon's state. It returns nil if that cannot be
// read, or if the dataplane has stopped forwarding since. It leaves out damaged records,
// which the engines learn again as they would at a fresh start.
func (c *checkpoint) load() memos {
	loaded := memos{}
	var lease uint64
	read := func(key string, value []byte) error {
		isMemo, err := loaded.read(key, value)
		if isMemo || key != leaseKey {
			return err
		}
		until, err := strconv.ParseUint(string(value), 10, 64)
		if err == nil {
			lease = until
		}
		return err
	}
	var damage error // the first
	err := journal.Read(c.name, func(key string, value []byte) error {
		damage = cmp.Or(damage, read(key, value))
		return nil
	})
	if err != nil && !errors.Is(err, journal.ErrDamaged) {
		warn(c.log, "starting afresh, without what the last daemon knew", logging.Because(err))
		return nil
	}
	damage = cmp.Or(damage, err)
	if damage != nil && lease == 0 {
		warn(c.log, "starting afresh, without what the last daemon knew", logging.Because(damage))
		return nil
	}
	if damage != nil {
		warn(c.log, "leaving out the damaged records of the journal", logging.Because(damage))
	}
	if lease < monotonic.FromNow(0) {
		c.log.Info("starting afresh, since the hold time has passed")
		return nil
	}
	c.log.Info("going on from the last daemon")
	return loaded
}
