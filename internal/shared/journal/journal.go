// Package journal keeps a table in files, so that it outlives a crash of its process.
// It never syncs: the table is of no use after a reboot.
//
// A file is a header, and then a line for each change: a key, a tab, and a value
// that is empty if the key was removed. Changes go to NAME.new. From time to time
// that becomes NAME.old, which is then merged into NAME while writing goes on.
//
// A table that lacks some changes is worse than none. So when a write fails, or a file is
// found damaged, the files are removed. The writer then puts the whole table again, between
// [Journal.Restart] and [Journal.Complete].
package journal

import (
	"cmp"
	"errors"
	"hash/maphash"
	"os"
	"sync"
	"time"
)

const (
	header = "coppice-journal 1\n"
	// maxPending is how many octets may wait for a flush.
	maxPending = 64 << 10
)

// The files' suffixes. The first three are read, in this order.
const (
	merged = ""
	closed = ".old"
	open   = ".new"
	draft  = ".tmp"
)

// phase is how the files stand.
type phase uint8

const (
	drafting   phase = iota // changes go to the draft, which the next flush puts in force
	redrafting              // likewise, but the draft lacks some of the table and has to wait
	inForce
	failed  // the files are of no use, and changes are dropped
	removed // the files are gone, so the writer may restart
)

// A Journal takes changes from one goroutine, while [Journal.Run] looks after its files.
type Journal struct {
	// Report is told of each failure, and of nil when the files hold the whole table. It must
	// not call the journal.
	Report func(error)

	name           string
	pending        []byte
	pendingGarbage int
	// seen has a bit for the hash of each key. It tells a new key from one that is replaced.
	seen []uint64
	seed maphash.Seed
	// lastLength is that of the last value. It stands in for that of a value that is replaced.
	lastLength int

	upkeep  sync.Mutex // held while the files are checked, compacted or removed
	checker checker

	mu        sync.Mutex
	phase     phase
	file      *output // nil until the first write
	merged    content // of NAME
	size      int     // of all the files
	garbage   int     // an estimate of the octets that later lines have replaced
	restarted time.Time
	retry     time.Time // when the writer may restart after a failure
}

// New returns a journal that replaces the files of a name at its first flush.
func New(name string) *Journal {
	return &Journal{Report: func(error) {}, name: name, seen: make([]uint64, 1<<16), seed: maphash.MakeSeed()}
}

// Put records a change. Neither part may hold a tab or a line break.
func (j *Journal) Put(key, value []byte) {
	j.pending = append(j.pending, key...)
	j.pending = append(j.pending, '\t')
	j.pending = append(j.pending, value...)
	j.pending = append(j.pending, '\n')
	j.estimateGarbage(key, value)
	if len(j.pending) >= maxPending {
		_ = j.write(false) // Report has been told
	}
}

func (j *Journal) estimateGarbage(key, value []byte) {
	hash := maphash.Bytes(j.seed, key)
	word := &j.seen[hash/64%uint64(len(j.seen))]
	bit := uint64(1) << (hash % 64)
	if *word&bit != 0 {
		j.pendingGarbage += len(key) + max(len(value), j.lastLength)
	}
	*word |= bit
	j.lastLength = cmp.Or(len(value), j.lastLength)
}

// Flush writes the changes so far. It returns the error of a write that fails now.
func (j *Journal) Flush() error { return j.write(true) }

func (j *Journal) write(flush bool) (err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.writing() {
		err = j.writePending()
		if err == nil && flush && j.phase == drafting {
			err = j.commit()
		}
		j.failOn(err)
	}
	j.size += len(j.pending)
	j.garbage += j.pendingGarbage
	j.pendingGarbage = 0
	j.pending = j.pending[:0]
	if cap(j.pending) > 2*maxPending {
		j.pending = nil
	}
	return err
}

func (j *Journal) writing() bool { return j.phase != failed && j.phase != removed }

// writePending writes to a draft until the first flush, so that a crash finds the earlier table whole.
func (j *Journal) writePending() (err error) {
	if j.file == nil {
		j.file, err = create(j.name + draft)
	}
	if err == nil && len(j.pending) > 0 {
		_, err = j.file.Write(j.pending)
	}
	return err
}

// commit replaces the earlier files with the draft. A crash between its steps leaves some
// of those to be read after it, which undoes only what has changed since they were loaded.
func (j *Journal) commit() error {
	j.merged = j.file.content
	errs := []error{j.file.Close()}
	errs = append(errs, os.Rename(j.name+draft, j.name+merged))
	errs = append(errs, os.RemoveAll(j.name+closed))
	file, err := create(j.name + open)
	j.file = file
	err = errors.Join(append(errs, err)...)
	if err == nil {
		j.phase = inForce
		j.Report(nil)
	}
	return err
}

// failOn writes no more, if there is an error.
func (j *Journal) failOn(err error) {
	if err == nil || !j.writing() {
		return
	}
	j.retry = time.Now()
	if j.phase == redrafting { // a large table that never fits must not keep the writer busy
		const restPerWork = 4
		j.retry = j.retry.Add(restPerWork * time.Since(j.restarted))
	}
	j.phase = failed
	j.Report(err)
}

// Restart reports whether the files were lost and can now be written again. If so, the caller
// puts every entry of the table and then calls [Journal.Complete]. It may take its time,
// and puts and flushes its changes meanwhile as ever.
func (j *Journal) Restart() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.phase != removed {
		return false
	}
	j.phase = redrafting
	j.restarted = time.Now()
	j.size = 0
	j.garbage = 0
	j.pendingGarbage = 0
	j.pending = j.pending[:0]
	clear(j.seen)
	return true
}

// Restarting is true from [Journal.Restart] until [Journal.Complete] or another failure.
func (j *Journal) Restarting() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.phase == redrafting
}

// Complete has the next flush put the new files in force.
func (j *Journal) Complete() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.phase == redrafting {
		j.phase = drafting
	}
}

// Close follows [Journal.Run]. It leaves the files as they are, unless they have failed.
func (j *Journal) Close() error {
	if j.phase == failed {
		return j.removeFailed()
	}
	if j.file == nil {
		return nil
	}
	return j.file.Close()
}

// Remove deletes the files.
func Remove(name string) error {
	return errors.Join(os.RemoveAll(name+merged), os.RemoveAll(name+closed), os.RemoveAll(name+open), os.RemoveAll(name+draft))
}
