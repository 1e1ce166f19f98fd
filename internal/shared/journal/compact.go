package journal

import (
	"bufio"
	"context"
	"errors"
	"hash/maphash"
	"os"
	"time"
)

const (
	compactionPeriod = 2 * time.Second
	minGarbage       = 256 << 10 // octets that are worth a compaction
)

// Run keeps the files from growing, until ctx ends or something fails.
func (j *Journal) Run(ctx context.Context) error {
	tick := time.Tick(compactionPeriod)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		}
		if err := j.Compact(); err != nil {
			return err
		}
	}
}

// Compact drops the lines that later ones have replaced, if they are half of the files.
// It uses the disk only with the lock released, so that the writer never waits for it.
func (j *Journal) Compact() error {
	j.mu.Lock()
	due := j.committed && !j.failed && j.garbage >= max(minGarbage, j.size/2)
	j.mu.Unlock()
	if !due {
		return nil
	}
	var size int
	err := j.rotate()
	if err == nil {
		size, err = merge(j.name)
	}

	j.mu.Lock()
	defer j.mu.Unlock()
	j.size += size
	if j.failed { // the writer removed the files, and we may have made some since
		return Remove(j.name)
	}
	return j.failOn(err)
}

// rotate makes NAME.new into NAME.old. The writer goes on in that file until the next is ready.
func (j *Journal) rotate() error {
	if err := os.Rename(j.name+open, j.name+closed); err != nil {
		return err
	}
	next, err := create(j.name + open)
	if err != nil {
		return err
	}
	j.mu.Lock()
	old := j.file
	j.file = next
	j.size = 0
	j.garbage = 0
	j.mu.Unlock()
	return old.Close()
}

// merge puts NAME.old into NAME, and returns the size of that.
func merge(name string) (size int, err error) {
	file, err := create(name + draft)
	if err != nil {
		return 0, err
	}
	out := bufio.NewWriter(file)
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

// latest yields the last line of each key. It reads twice, so as to hold only a
// digest of each key.
func latest(files []string, each func(line []byte) error) error {
	seeds := [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
	last := map[[2]uint64]int{} // the number of each key's last line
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
