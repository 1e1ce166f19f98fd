package router

// This file is how a checkpoint reads the earlier daemon's journal. One goroutine takes the routes
// and another the rest, so that the groups can be restored while the routes are still being read.

import (
	"cmp"
	"errors"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// readers each deliver once.
type readers struct{ routes, rest chan reading }

// readAhead begins to read the journal in the background, for [checkpoint.load].
func (c *checkpoint) readAhead() {
	r := &readers{routes: make(chan reading, 1), rest: make(chan reading, 1)}
	go func() { r.routes <- readJournal(c.name, true) }()
	go func() { r.rest <- readJournal(c.name, false) }()
	c.readers = r
}

// load returns the earlier daemon's state, less its routes. It returns nil if that cannot be
// read, or if the dataplane has stopped forwarding since. It leaves out damaged records,
// which the engines learn again as they would at a fresh start.
func (c *checkpoint) load() memos {
	if c.readers == nil {
		c.readAhead()
	}
	r := <-c.readers.rest
	if r.lease == 0 {
		r.failure = cmp.Or(r.failure, r.damage)
	}
	if r.failure != nil {
		warn(c.log, "starting afresh, without what the last daemon knew", logging.Because(r.failure))
		c.readers = nil
		return nil
	}
	c.logDamage(r.damage)
	if r.lease < monotonic.FromNow(0) {
		c.log.Info("starting afresh, since the hold time has passed")
		c.readers = nil
		return nil
	}
	c.log.Info("going on from the last daemon")
	return r.memos
}

// loadRoutes follows a [checkpoint.load] that has returned some state.
func (c *checkpoint) loadRoutes() memos {
	r := <-c.readers.routes
	c.readers = nil
	if !errors.Is(r.damage, journal.ErrDamaged) { // the other reader has met those lines too
		c.logDamage(r.damage)
	}
	c.logDamage(r.failure)
	return r.memos
}

func (c *checkpoint) logDamage(damage error) {
	if damage != nil {
		warn(c.log, "leaving out the damaged records of the journal", logging.Because(damage))
	}
}

// A reading is what one reader has found.
type reading struct {
	ofRoutes bool // or else of all other records

	memos   memos
	lease   uint64
	damage  error // the first record that was left out
	failure error // why it has stopped short
}

// memos are the earlier daemon's state, by VRF and family.
type memos map[string][]*control.Memo

func (m memos) obtain(vrf string, f inet.Family) *control.Memo {
	byFamily := m[vrf]
	if byFamily == nil {
		byFamily = []*control.Memo{inet.IPv4: control.NewMemo(), inet.IPv6: control.NewMemo()}
		m[vrf] = byFamily
	}
	return byFamily[f]
}

func readJournal(name string, ofRoutes bool) reading {
	r := reading{ofRoutes: ofRoutes, memos: memos{}}
	err := journal.Read(name, func(key string, value []byte) error {
		r.damage = cmp.Or(r.damage, r.add(key, value))
		return nil
	})
	if errors.Is(err, journal.ErrDamaged) {
		r.damage = cmp.Or(r.damage, err)
	} else {
		r.failure = err
	}
	return r
}

// add skips a record that is the other reader's, or that only a later release knows.
func (r *reading) add(key string, value []byte) error {
	if key == leaseKey && !r.ofRoutes {
		return r.setLease(value)
	}
	vrf := ""
	if rest, inVRF := strings.CutPrefix(key, vrfWord); inVRF {
		vrf, key, _ = strings.Cut(rest, " ")
	}
	family, rest, _ := strings.Cut(key, " ")
	for f := range inet.Families {
		if family == f.String() && control.IsRouteKey(rest) == r.ofRoutes {
			return r.memos.obtain(vrf, f).Read(f, rest, value)
		}
	}
	return nil
}

func (r *reading) setLease(value []byte) error {
	until, err := strconv.ParseUint(string(value), 10, 64)
	if err == nil {
		r.lease = until
	}
	return err
}
