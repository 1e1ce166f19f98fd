// Package journal keeps a table in files, so that it outlives a crash of its process.
// It never syncs: the table is of no use after a reboot.
//
// A file is a header, and then a line for each change: a key, a tab, and a value
// that is empty if the key was removed. Changes go to NAME.new. From time to time
// that becomes NAME.old, which is then merged into NAME while writing goes on.
package journal

import (
	"cmp"
	"errors"
	"hash/maphash"
	"os"
	"sync"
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

// A Journal takes changes from one goroutine, while [Journal.Run] compacts its files.
type Journal struct {
	name           string
	pending        []byte
	pendingGarbage int
	// seen has a bit for the hash of each key. It tells a new key from one that is replaced.
	seen []uint64
	seed maphash.Seed
	// lastLength is that of the last value. It stands in for that of a value that is replaced.
	lastLength int
	failure    error // that no flush has reported yet

	mu        sync.Mutex
	file      *os.File // nil until the first write
	size      int      // of all the files
	garbage   int      // an estimate of the octets that later lines have replaced
	committed bool     // the first flush has replaced the earlier files
	failed    bool
}

// New returns a journal that replaces the files of a name at its first flush.
func New(name string) *Journal {
	return &Journal{name: name, seen: make([]uint64, 1<<16), seed: maphash.MakeSeed()}
}

// Put records a change. Neither part may hold a tab or a line break.
func (j *Journal) Put(key, value []byte) {
	j.pending = append(j.pending, key...)
	j.pending = append(j.pending, '\t')
	j.pending = append(j.pending, value...)
	j.pending = append(j.pending, '\n')
	j.estimateGarbage(key, value)
	if len(j.pending) >= maxPending {
		j.write(false)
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

// Flush writes the changes so far. A table that lacks some is worse than none, so
// after an error the files are gone and the journal does nothing more.
func (j *Journal) Flush() error {
	if len(j.pending) > 0 || !j.committed {
		j.write(true)
	}
	err := j.failure
	j.failure = nil
	return err
}

func (j *Journal) write(flush bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.failed {
		err := j.writePending()
		if err == nil && flush && !j.committed {
			err = j.commit()
		}
		j.failure = j.failOn(err)
	}
	j.size += len(j.pending)
	j.garbage += j.pendingGarbage
	j.pendingGarbage = 0
	j.pending = j.pending[:0]
	if cap(j.pending) > 2*maxPending {
		j.pending = nil
	}
}

// writePending writes to a draft until the first flush, so that a crash finds the earlier table whole.
func (j *Journal) writePending() (err error) {
	if j.file == nil {
		j.file, err = create(j.name + draft)
		if err != nil {
			return err
		}
	}
	_, err = j.file.Write(j.pending)
	return err
}

// commit replaces the earlier files with the draft. A crash between its steps leaves some
// of those to be read after it, which undoes only what has changed since they were loaded.
func (j *Journal) commit() error {
	j.committed = true
	errs := []error{j.file.Close()}
	errs = append(errs, os.Rename(j.name+draft, j.name+merged))
	errs = append(errs, os.RemoveAll(j.name+closed))
	file, err := create(j.name + open)
	j.file = file
	return errors.Join(append(errs, err)...)
}

// create returns an empty file with its header.
func create(name string) (*os.File, error) {
	file, err := os.OpenFile(name, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	if _, err := file.WriteString(header); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// failOn removes the files, and writes no more, if there is an error.
func (j *Journal) failOn(err error) error {
	if err == nil {
		return nil
	}
	j.failed = true
	return errors.Join(err, Remove(j.name))
}

// Close leaves the files as they are.
func (j *Journal) Close() error {
	if j.file == nil || j.failed {
		return nil
	}
	return j.file.Close()
}

// Remove deletes the files.
func Remove(name string) error {
	return errors.Join(os.RemoveAll(name+merged), os.RemoveAll(name+closed), os.RemoveAll(name+open), os.RemoveAll(name+draft))
}
