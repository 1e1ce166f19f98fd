package router

import (
	"context"
	"path/filepath"
	"strconv"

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
	readers *readers // nil unless the earlier daemon's is being read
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
