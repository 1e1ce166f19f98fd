// Package journal keeps a table in files, so that it outlives a crash of its process.
// It never syncs: the table is of no use after a reboot.
//
// A file is a header, and then a line for each change: a key, a tab, and a value
// that is empty if the key was removed. Changes go to NAME.new. From time to time
// that becomes NAME.old, which is then merged into NAME while writing goes on.
package journal

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"math"
	"os"
	"sync"
	"time"
)

const (
	header = "coppice-journal 1\n"

	tidyPeriod = 2 * time.Second
	leastTidy  = 256 << 10 // octets of waste that are worth a merge
	spill      = 64 << 10  // octets that do not wait for a flush
)

// The files, in the order in which they are read.
const merged, closed, open, draft = "", ".old", ".new", ".tmp"

// A Journal takes changes from one goroutine, while [Journal.Run] tidies up.
type Journal struct {
	name      string
	pending   []byte
	waste     int // that it makes
	lastValue int // its length stands for that of a value which is undone
	// seen has a bit for the hash of each key. It tells a table that grows from one that churns.
	seen []uint64
	seed maphash.Seed

	failure error // that no flush has reported yet

	mu           sync.Mutex
	file         *os.File // nil until the first write
	size, wasted int      // of all the files; and what later lines have undone, by estimate
	begun        bool     // the files are ours
	failed       bool
}

// New returns a journal that replaces the files of a name at its first flush.
func New(name string) *Journal {
	return &Journal{name: name, seen: make([]uint64, 1<<16), seed: maphash.MakeSeed()}
}

// Put notes a change. Neither part may hold a tab or a line break.
func (j *Journal) Put(key, value []byte) {
	j.pending = append(append(append(append(j.pending, key...), '\t'), value...), '\n')
	hash := maphash.Bytes(j.seed, key)
	word, bit := &j.seen[hash>>6%uint64(len(j.seen))], uint64(1)<<(hash%64)
	if *word&bit != 0 {
		j.waste += len(key) + max(len(value), j.lastValue)
	}
	j.lastValue = cmp.Or(len(value), j.lastValue)
	*word |= bit
	if len(j.pending) >= spill {
		j.write(false)
	}
}

// Flush writes the changes so far. A table that lacks some is worse than none, so
// after an error the files are gone and the journal does nothing more.
func (j *Journal) Flush() (err error) {
	if len(j.pending) > 0 || !j.begun {
		j.write(true)
	}
	err, j.failure = j.failure, nil
	return err
}

func (j *Journal) write(flush bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var err error
	if !j.failed {
		err = j.save(flush)
	}
	j.size, j.wasted, j.waste = j.size+len(j.pending), j.wasted+j.waste, 0
	j.pending = j.pending[:0]
	if cap(j.pending) > 2*spill {
		j.pending = nil
	}
	j.failure = cmp.Or(j.failure, j.check(err))
}

// save writes to a draft until the first flush. That leaves a whole table at every
// step: the old files undo nothing but what has changed since they were read.
func (j *Journal) save(flush bool) (err error) {
	if j.file == nil {
		err = j.begin(draft)
	}
	if err == nil {
		_, err = j.file.Write(j.pending)
	}
	if err != nil || j.begun || !flush {
		return err
	}
	j.begun = true
	return errors.Join(j.file.Close(), os.Rename(j.name+draft, j.name+merged), os.RemoveAll(j.name+closed), j.begin(open))
}

func (j *Journal) begin(which string) (err error) {
	j.file, err = os.OpenFile(j.name+which, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err == nil {
		_, err = j.file.WriteString(header)
	}
	return err
}

func (j *Journal) check(err error) error {
	if err != nil {
		j.failed = true
		err = errors.Join(err, Remove(j.name))
	}
	return err
}

// Run keeps the files from growing, until ctx ends or something fails.
func (j *Journal) Run(ctx context.Context) error {
	for tick := time.Tick(tidyPeriod); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		}
		if err := j.Tidy(); err != nil {
			return err
		}
	}
}

// Tidy merges the changes, if half of the files is waste.
func (j *Journal) Tidy() error {
	j.mu.Lock()
	if j.failed || !j.begun || j.wasted < max(leastTidy, j.size/2) {
		j.mu.Unlock()
		return nil
	}
	err := errors.Join(j.file.Close(), os.Rename(j.name+open, j.name+closed))
	if err == nil {
		err = j.begin(open)
	}
	j.size, j.wasted = 0, 0
	j.mu.Unlock()

	var size int
	if err == nil {
		size, err = merge(j.name)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.size += size
	if j.failed {
		return Remove(j.name)
	}
	return j.check(err)
}

func merge(name string) (size int, err error) {
	file, err := os.OpenFile(name+draft, os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return 0, err
	}
	out := bufio.NewWriter(file)
	_, _ = out.WriteString(header) // Flush reports any error
	err = latest([]string{name + merged, name + closed}, func(line []byte) error {
		size += len(line)
		_, err := out.Write(line)
		return err
	})
	err = errors.Join(err, out.Flush(), file.Close())
	if err != nil {
		return 0, err
	}
	return size, errors.Join(os.Rename(name+draft, name+merged), os.Remove(name+closed))
}

// Close leaves the files as they are.
func (j *Journal) Close() error {
	if j.file == nil || j.failed {
		return nil
	}
	return j.file.Close()
}

// Read yields the changes that some process left, in order. A removal has an empty value.
// With no files there are none.
func Read(name string, each func(key string, value []byte) error) error {
	return scan([]string{name + merged, name + closed, name + open}, func(_ int, key, value, _ []byte) error { return each(string(key), value) })
}

// Remove deletes the files.
func Remove(name string) error {
	return errors.Join(os.RemoveAll(name+merged), os.RemoveAll(name+closed), os.RemoveAll(name+open), os.RemoveAll(name+draft))
}

// latest yields the last line of each key. It reads twice, so as to hold only a
// digest of each key.
func latest(files []string, each func(line []byte) error) error {
	seeds, last := [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, map[[2]uint64]int{}
	digest := func(key []byte) [2]uint64 {
		return [2]uint64{maphash.Bytes(seeds[0], key), maphash.Bytes(seeds[1], key)}
	}
	err := scan(files, func(n int, key, value, _ []byte) error {
		if len(value) == 0 {
			delete(last, digest(key))
		} else {
			last[digest(key)] = n
		}
		return nil
	})
	if err != nil {
		return err
	}
	return scan(files, func(n int, key, _, line []byte) error {
		if last[digest(key)] != n {
			return nil
		}
		return each(line)
	})
}

// scan numbers the lines from 1. It skips one that a crash cut short.
func scan(files []string, each func(n int, key, value, line []byte) error) error {
	n := 0
	one := func(name string) error {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		defer file.Close()
		lines := bufio.NewScanner(file)
		lines.Buffer(make([]byte, 1<<16), math.MaxInt32)
		lines.Split(func(text []byte, _ bool) (int, []byte, error) {
			if end := bytes.IndexByte(text, '\n') + 1; end > 0 {
				return end, text[:end], nil
			}
			return 0, nil, nil
		})
		if lines.Scan() && lines.Text() != header {
			return fmt.Errorf("%s starts with %.40q, and this release reads %q", name, lines.Text(), header)
		}
		for err == nil && lines.Scan() {
			line := lines.Bytes()
			key, value, _ := bytes.Cut(line[:len(line)-1], []byte{'\t'})
			n++
			err = each(n, key, value, line)
		}
		return errors.Join(err, lines.Err())
	}
	for _, name := range files {
		if err := one(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
